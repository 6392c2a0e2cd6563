// The demo's in-memory FHIR R4 server is also the upstream of every suite that needs only Node.
export { startMemoryServer } from '../../demo/fhir-server/server.ts';
export type { MemoryServer } from '../../demo/fhir-server/server.ts';
