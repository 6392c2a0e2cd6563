import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { stringify } from 'yaml';
import { scratchFolder } from './folders.ts';
import { appClient, backendClient, EHR } from './launch.ts';

export interface GatewaySetup {
  /** The FHIR server's base URL. */
  upstream: string;
  /**
   * Keys as in the file, which replace the defaults: the EHR, and the clients `app`, `other_app`, `research` and
   * `backend`. `upstream` and `listen` are merged.
   */
  config?: Record<string, any>;
  /** The text of a policy file. Default: the shipped policy. */
  policy?: string;
  shadowPolicy?: string;
  /** Default: a new folder. Give an earlier gateway's to start on its state. */
  dir?: string;
}

/** Writes what an operator would, and gives the means to edit it and to read the audit. */
export function writeGatewayFiles({
  upstream,
  config = {},
  policy,
  shadowPolicy,
  dir = scratchFolder(),
}: GatewaySetup) {
  function write(name: string, text: string): void {
    writeFileSync(join(dir, '.new'), text);
    renameSync(join(dir, '.new'), join(dir, name));
  }

  /** Writes the file again, with these keys over those it started with. */
  function writeConfig(changes: Record<string, any> = {}): void {
    const given = { ...config, ...changes };
    const settings = {
      ehrs: [EHR],
      clients: [appClient('app'), appClient('other_app'), appClient('research'), backendClient('backend')],
      policies: policy && './policy.yaml',
      shadowPolicies: shadowPolicy && './shadow.yaml',
      shutdownSeconds: 5,
      ...given,
      upstream: { url: upstream, ...given.upstream },
      listen: { port: 0, ...given.listen },
    };
    write('gateway.yaml', stringify(settings, { aliasDuplicateObjects: false }));
  }

  if (policy) write('policy.yaml', policy);
  if (shadowPolicy) write('shadow.yaml', shadowPolicy);
  writeConfig();
  const auditFile = config.audit?.file
    ? resolve(dir, config.audit.file)
    : resolve(dir, config.dataDir ?? 'data', 'audit.ndjson');
  return {
    dir,
    configFile: join(dir, 'gateway.yaml'),
    policyFile: join(dir, 'policy.yaml'),
    auditFile,
    writeConfig,
    writePolicy: (text: string) => write('policy.yaml', text),
    auditRecords: (): any[] => (existsSync(auditFile) ? jsonLines(readFileSync(auditFile, 'utf8')) : []),
  };
}

/** Every line that is complete. */
export function jsonLines(text: string): any[] {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}
