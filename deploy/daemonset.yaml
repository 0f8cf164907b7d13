# A receiver on every node. Files land in the node's /var/lib/idnc-net/received.
# It needs the Secret and the ConfigMap idnc-net, and an image that the nodes can pull: see
# docs/deployment.md.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: idnc-recv
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: idnc-recv
  template:
    metadata:
      labels:
        app.kubernetes.io/name: idnc-recv
    spec:
      hostNetwork: true # most pod networks carry no multicast, even where the nodes' own does
      dnsPolicy: ClusterFirstWithHostNet # so that the sender may be a Service
      automountServiceAccountToken: false
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists # also on tainted nodes, such as those with GPUs or the control plane
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001 # the image's user
        runAsGroup: 10001
        fsGroup: 10001 # lets it read the key
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        # The kubelet creates a hostPath as root, and fsGroup does not apply to it.
        - name: own-output
          image: idnc-net
          imagePullPolicy: IfNotPresent
          command: [chown, "10001:10001", /data]
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [CHOWN] }
          volumeMounts:
            - { name: received, mountPath: /data }
      containers:
        - name: idnc-recv
          image: idnc-net
          imagePullPolicy: IfNotPresent
          command:
            - idnc-recv
            - --output=/data
            - --key-file=/etc/idnc-net/key
            - --name=$(NODE_NAME)
            - --sender=$(SENDER) # a node that does not hear the group gets its copy by unicast
          env:
            - name: SENDER
              valueFrom:
                configMapKeyRef: { name: idnc-net, key: sender }
            - name: NODE_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
          resources:
            # No CPU limit: a throttled receiver drops packets, which the sender must repair.
            requests: { cpu: 100m, memory: 150Mi } # one transfer
            limits: { memory: 1Gi } # eight at once, with 64 MiB of buffers each
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: received, mountPath: /data }
            - { name: key, mountPath: /etc/idnc-net, readOnly: true }
      volumes:
        - name: received
          hostPath: { path: /var/lib/idnc-net/received, type: DirectoryOrCreate }
        - name: key
          secret: { secretName: idnc-net, defaultMode: 288 } # 0440
