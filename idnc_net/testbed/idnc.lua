-- A Wireshark dissector for idnc-net. docs/protocol.md is the specification.
-- Load it with `wireshark -X lua_script:idnc.lua`, or copy it to ~/.local/lib/wireshark/plugins/.
-- It uses no bitwise operators, so it runs on Lua 5.2 to 5.4.

local idnc = Proto("idnc", "idnc-net")

local MAGIC, VERSION, HEADER_SIZE, ID_SIZE, SEALED = 0x1d4e, 1, 18, 8, 0x80
local TYPES = {
    "Data", "XOR", "Beacon (format 1)", "ACK", "Linear", "Beacon", "One-way beacon", "Stripe",
    [10] = "Request", [11] = "Reply",
    [12] = "Feed beacon", [13] = "Feed data", [14] = "Feed XOR", [15] = "Feed linear",
    [16] = "Feed report",
}
local FROM_RECEIVERS = { [4] = true, [10] = true, [16] = true }
local PHASES = { [0] = "joining", "preparing", "receiving", "finishing", "verified", "failed" }
local STATES = { [0] = "held", "wanted", "neither", "unknown" }
-- The names of an array's items, by the type of packet and the array's key.
local OFFER = { "name", "key", "block_size", "manifest_blocks", "data_start", "end", "size" }
local ITEMS = {
    [3] = { offer = OFFER }, [6] = { offer = OFFER }, [7] = { offer = OFFER },
    [4] = {
        c = { "seq", "arrived", "held", "heard", "gaps", "drops", "room" },
        s = { "settled", "report", "floor", "done_bytes", "total_bytes", "data_packets", "largest" },
        hello = { "name", "place" },
    },
    [11] = { reply = { "asker", "transfer", "cookie" } },
    [12] = {
        t = { "now", "newest_born", "latency", "period" },
        b = { "oldest", "messages before", "head", "messages before" },
    },
    [16] = {
        r = { "stamp", "start", "length", "runs" },
        f = { "name", "messages", "blocks", "delays" },
    },
}
-- No message of ours is nested half as deep.
local MAX_DEPTH = 8

local f = {
    version = ProtoField.uint8("idnc.version", "Version"),
    type = ProtoField.uint8("idnc.type", "Type", base.DEC, TYPES, 0x7f),
    sealed = ProtoField.bool("idnc.sealed", "Sealed", 8, nil, SEALED),
    session = ProtoField.bytes("idnc.session", "Session"),
    seq = ProtoField.uint64("idnc.seq", "Transmission"),
    receiver = ProtoField.bytes("idnc.receiver", "Receiver"),
    block = ProtoField.uint64("idnc.block", "Block"),
    count = ProtoField.uint16("idnc.count", "Blocks"),
    first = ProtoField.uint64("idnc.first", "First block"),
    zeros = ProtoField.uint8("idnc.zeros", "Zero coefficients in 256"),
    seed = ProtoField.uint32("idnc.seed", "Seed"),
    digest = ProtoField.bytes("idnc.digest", "Stripe's digest"),
    index = ProtoField.uint32("idnc.index", "Index in the stripe"),
    stamp = ProtoField.uint32("idnc.stamp", "Sent at (microseconds)"),
    progress = ProtoField.bytes("idnc.progress", "Progress of the round"),
    key = ProtoField.string("idnc.key", "Key"),
    phase = ProtoField.uint8("idnc.phase", "Phase", base.DEC, PHASES),
    run = ProtoField.string("idnc.run", "Blocks"),
    payload = ProtoField.bytes("idnc.payload", "Payload"),
}
local fields = {}
for _, field in pairs(f) do fields[#fields + 1] = field end
idnc.fields = fields
local damaged = ProtoExpert.new(
    "idnc.damaged", "Cut short or damaged", expert.group.MALFORMED, expert.severity.ERROR)
idnc.experts = { damaged }

local function whole(number) return string.format("%.0f", number) end

-- The runs of a report: raw DEFLATE, with the lowest byte of every run first, and so on.
local function add_runs(range, tree)
    local inflate = pcall(function() return range.uncompress_zlib end) and range.uncompress_zlib
    local ok, planes = pcall(inflate or range.uncompress, range, "Runs")
    if not (ok and planes) then return end
    local count, start = math.floor(planes:len() / 8), 0
    for run = 0, count - 1 do
        local number = 0
        for plane = 7, 0, -1 do number = number * 256 + planes(plane * count + run, 1):uint() end
        local stop = start + math.floor(number / 4)
        local text = whole(start) .. "-" .. whole(stop - 1) .. " " .. STATES[number % 4]
        tree:add(f.run, range, text)
        start = stop
    end
end

-- What follows each first byte of msgpack: a kind, and the size of its value or length.
local FORMS = {
    [0xc4] = { "bin", 1 }, [0xc5] = { "bin", 2 }, [0xc6] = { "bin", 4 },
    [0xca] = { "float", 4 }, [0xcb] = { "float", 8 },
    [0xcc] = { "uint", 1 }, [0xcd] = { "uint", 2 }, [0xce] = { "uint", 4 }, [0xcf] = { "uint", 8 },
    [0xd0] = { "int", 1 }, [0xd1] = { "int", 2 }, [0xd2] = { "int", 4 }, [0xd3] = { "int", 8 },
    [0xd9] = { "str", 1 }, [0xda] = { "str", 2 }, [0xdb] = { "str", 4 },
    [0xdc] = { "array", 2 }, [0xdd] = { "array", 4 }, [0xde] = { "map", 2 }, [0xdf] = { "map", 4 },
}
local CONSTANTS = { [0xc0] = "nil", [0xc2] = "false", [0xc3] = "true" }

-- A value's kind, its text or its length, and where its head ends.
local function head(tvb, at)
    local byte = tvb(at, 1):uint()
    if byte < 0x80 then return "text", whole(byte), at + 1 end
    if byte < 0x90 then return "map", byte - 0x80, at + 1 end
    if byte < 0xa0 then return "array", byte - 0x90, at + 1 end
    if byte < 0xc0 then return "str", byte - 0xa0, at + 1 end
    if byte >= 0xe0 then return "text", whole(byte - 256), at + 1 end
    if CONSTANTS[byte] then return "text", CONSTANTS[byte], at + 1 end
    local kind, size = FORMS[byte][1], FORMS[byte][2]
    local range, stop = tvb(at + 1, size), at + 1 + size
    if kind == "uint" then return "text", tostring(range:uint64()), stop end
    if kind == "int" then return "text", tostring(range:int64()), stop end
    if kind == "float" then return "text", tostring(range:float()), stop end
    return kind, range:uint(), stop
end

local function text_of(tvb, kind, length, at)
    if length == 0 then return "" end
    if kind == "bin" then return tostring(tvb(at, length)) end
    return (tvb(at, length):string(ENC_UTF_8):gsub("[\0-\31\127]", "?"))
end

-- Adds one value under `label`. Returns where it ends, and its text unless it has parts.
local function add_value(tvb, at, tree, label, names, depth)
    assert(depth < MAX_DEPTH)
    local kind, value, stop = head(tvb, at)
    if kind == "map" or kind == "array" then
        local item = tree:add(tvb(at, 1), label)
        for index = 1, kind == "map" and 2 * value or value do
            stop = add_value(tvb, stop, item, names[index] or whole(index - 1), {}, depth + 1)
        end
        item:set_len(stop - at)
        return stop
    end
    local start, text = stop, value
    if kind ~= "text" then text, stop = text_of(tvb, kind, value, start), start + value end
    local item = tree:add(tvb(at, stop - at), label .. ": " .. text)
    if label == "report" and kind == "bin" and value > 0 then add_runs(tvb(start, value), item) end
    return stop, text
end

-- A control message. Returns its keys, for the Info column.
local function add_message(tvb, at, tree, type)
    local kind, count, stop = head(tvb, at)
    assert(kind == "map")
    local words = {}
    for _ = 1, count do
        local key_kind, length, start = head(tvb, stop)
        assert(key_kind == "str")
        local key, text = text_of(tvb, key_kind, length, start):gsub("[^ -~]", "?"), nil
        tree:add(f.key, tvb(stop, start + length - stop), key):set_hidden()
        stop, text = add_value(tvb, start + length, tree, key, (ITEMS[type] or {})[key] or {}, 0)
        if type == 4 and key == "p" then
            tree:add(f.phase, tvb(stop - 1, 1))
            key = PHASES[tonumber(text)] or key
        end
        words[#words + 1] = key
    end
    return table.concat(words, " ")
end

local function add_payload(tvb, at, tree)
    if at < tvb:len() then tree:add(f.payload, tvb(at)) end
end

local function add_block(tvb, at, tree)
    tree:add(f.block, tvb(at, 6))
    add_payload(tvb, at + 6, tree)
    return "block " .. tostring(tvb(at, 6):uint64())
end

-- A count, and each block's distance from the one before, in LEB128.
local function add_xor(tvb, at, tree)
    tree:add(f.count, tvb(at, 1))
    local block, names, stop = 0, {}, at + 1
    for index = 1, tvb(at, 1):uint() do
        local start, weight = stop, 1
        repeat
            local byte = tvb(stop, 1):uint()
            block, weight, stop = block + byte % 128 * weight, weight * 128, stop + 1
            assert(stop - start <= 7)
        until byte < 128
        names[index] = whole(block)
        tree:add(f.block, tvb(start, stop - start), UInt64(names[index]))
    end
    add_payload(tvb, stop, tree)
    return "blocks " .. table.concat(names, ",")
end

-- The first block, the count of blocks in `count_size` bytes, more fields, and the payload.
local function add_range(tvb, at, tree, count_size, more)
    local first, count = tvb(at, 6), tvb(at + 6, count_size)
    tree:add(f.first, first)
    tree:add(f.count, count)
    at = at + 6 + count_size
    for _, field in ipairs(more) do
        tree:add(field[1], tvb(at, field[2]))
        at = at + field[2]
    end
    add_payload(tvb, at, tree)
    return count:uint() .. " blocks from " .. tostring(first:uint64())
end

local function add_stamp(tvb, at, tree)
    tree:add(f.stamp, tvb(at, 4))
    return tvb, at + 4, tree
end

-- Every other known type is a control message.
local BODIES = {
    [1] = add_block,
    [2] = add_xor,
    [5] = function(tvb, at, tree)
        return add_range(tvb, at, tree, 2, { { f.zeros, 1 }, { f.seed, 4 } })
    end,
    [7] = function(tvb, at, tree)
        tree:add(f.progress, tvb(at, 35))
        return add_message(tvb, at + 35, tree, 7)
    end,
    [8] = function(tvb, at, tree)
        return add_range(tvb, at, tree, 2, { { f.digest, 8 }, { f.index, 4 } })
    end,
    [13] = function(tvb, at, tree) return add_block(add_stamp(tvb, at, tree)) end,
    [14] = function(tvb, at, tree) return add_xor(add_stamp(tvb, at, tree)) end,
    [15] = function(tvb, at, tree)
        add_stamp(tvb, at, tree)
        return add_range(tvb, at + 4, tree, 1, { { f.seed, 4 } })
    end,
}

local function add_body(tvb, tree, type, sealed)
    local at = HEADER_SIZE
    if FROM_RECEIVERS[type] then
        tree:add(f.receiver, tvb(at, ID_SIZE))
        at = at + ID_SIZE
    end
    if sealed or not TYPES[type] then
        add_payload(tvb, at, tree)
        return sealed and "(sealed)" or ""
    end
    return (BODIES[type] or add_message)(tvb, at, tree, type)
end

local function dissect(tvb, pinfo, root)
    if tvb:len() < HEADER_SIZE or tvb(0, 2):uint() ~= MAGIC then return false end
    pinfo.cols.protocol = "IDNC"
    local tree = root:add(idnc, tvb())
    tree:add(f.version, tvb(2, 1))
    if tvb(2, 1):uint() ~= VERSION then
        pinfo.cols.info = "Another version of the protocol"
        return true
    end
    tree:add(f.type, tvb(3, 1))
    tree:add(f.sealed, tvb(3, 1))
    tree:add(f.session, tvb(4, 8))
    tree:add(f.seq, tvb(12, 6))
    local type = tvb(3, 1):uint() % SEALED
    local ok, detail = pcall(add_body, tvb, tree, type, tvb(3, 1):uint() >= SEALED)
    if not ok then
        tree:add_proto_expert_info(damaged)
        detail = "(damaged)"
    end
    local name = TYPES[type] or "Type " .. type
    pinfo.cols.info = name .. " #" .. tostring(tvb(12, 6):uint64()) .. " " .. detail
    return true
end

function idnc.dissector(tvb, pinfo, root)
    return dissect(tvb, pinfo, root) and tvb:len() or 0
end

-- The default ports. On any other, the magic number tells.
DissectorTable.get("udp.port"):add(7650, idnc)
DissectorTable.get("udp.port"):add(7651, idnc)
idnc:register_heuristic("udp", dissect)
