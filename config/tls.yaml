# yaml-language-server: $schema=./config.schema.json
# One gateway that serves HTTPS itself. Secrets come from files beside this one.

publicUrl: https://gateway.example:8443
listen: { host: 0.0.0.0, port: 8443 }
tls:
  cert: ./tls/fullchain.pem
  key: ./tls/privkey.pem

upstream:
  url: http://127.0.0.1:8090/fhir

dataDir: /var/lib/smart-gateway
metrics: { host: 127.0.0.1, port: 9464 }

ehrs:
  - id: main
    secret: ${file:./secrets/ehr}
    origins: [https://ehr.example]

clients:
  - id: care_plan
    name: Care Plan
    type: confidential
    secret: ${file:./secrets/care-plan}
    launchUrl: https://care-plan.example/launch
    redirectUris: [https://care-plan.example/callback]
    scopes: launch openid fhirUser offline_access patient/*.rs patient/CarePlan.cu

  - id: registry_feed
    type: backend
    jwksUrl: https://registry.example/jwks.json
    scopes: [system/Patient.rs, system/Immunization.rs]
