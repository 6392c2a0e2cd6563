# The gateway as a sidecar of HAPI FHIR. HAPI listens on the pod's loopback address, so the gateway is the only way in.
# Set the image, publicUrl and trustProxy, make the secret, and route your Ingress to the Service `fhir`.
#   kubectl create secret generic fhir-gateway --from-literal=ehr-secret="$(openssl rand -hex 32)"
apiVersion: v1
kind: ConfigMap
metadata:
  name: fhir-gateway
data:
  gateway.yaml: |
    publicUrl: https://fhir.example.org
    trustProxy: [10.0.0.0/8] # the addresses of the ingress controller, which ends TLS
    upstream:
      url: http://127.0.0.1:8090/fhir
    policies: /etc/smart-gateway/policies
    ehrs:
      - id: main
        secret: ${file:/etc/smart-gateway/secrets/ehr-secret}
    clients:
      - id: growth_chart
        launchUrl: https://apps.example.org/growth/launch.html
        redirectUris: [https://apps.example.org/growth/]
        scopes: [launch, openid, fhirUser, patient/*.rs]
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: fhir-gateway-policies
data:
  policy.yaml: |
    version: 1
    shared: [Practitioner, PractitionerRole, Organization, Location, Medication]
    rules:
      - id: clinicians-read
        effect: allow
        who: { userType: [Practitioner] }
        resources: ['*']
        actions: [read, search]
        patients: any
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: fhir-gateway-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 10Gi }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fhir
spec:
  # SQLite serves one replica. For more, set `store` to Redis and give each replica its own volume for audit.
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: fhir }
  template:
    metadata:
      labels: { app: fhir }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext: { fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch }
      containers:
        - name: gateway
          image: registry.example.org/smart-gateway:0.1.0
          env:
            - { name: SMART_GATEWAY_CONFIG, value: /etc/smart-gateway/config/gateway.yaml }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          # Whole folders, with no subPath, so that an edited ConfigMap reaches the running gateway.
          volumeMounts:
            - { name: config, mountPath: /etc/smart-gateway/config, readOnly: true }
            - { name: policies, mountPath: /etc/smart-gateway/policies, readOnly: true }
            - { name: secrets, mountPath: /etc/smart-gateway/secrets, readOnly: true }
            - { name: data, mountPath: /data }

        # As it stands it keeps its records in memory: give it a database before you keep real ones.
        - name: hapi
          image: hapiproject/hapi:v8.8.0-1
          env:
            - { name: SERVER_ADDRESS, value: 127.0.0.1 }
            - { name: SERVER_PORT, value: '8090' }
          resources:
            requests: { cpu: '1', memory: 2Gi }
      volumes:
        - { name: config, configMap: { name: fhir-gateway } }
        - { name: policies, configMap: { name: fhir-gateway-policies } }
        - { name: secrets, secret: { secretName: fhir-gateway } }
        - { name: data, persistentVolumeClaim: { claimName: fhir-gateway-data } }
---
apiVersion: v1
kind: Service
metadata:
  name: fhir
spec:
  selector: { app: fhir }
  ports:
    - { name: http, port: 80, targetPort: http }
