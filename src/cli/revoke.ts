import { randomUUID } from 'node:crypto';
import type { Command } from 'commander';
import { openAudit } from '../audit/open-audit.ts';
import { consentsWhere, forgetConsent } from '../auth/consent/remembered.ts';
import { type Identity, LOCAL, sourceOf } from '../auth/identity.ts';
import { endLogins } from '../auth/login/not-before.ts';
import { Authorizations } from '../auth/tokens/authorizations.ts';
import type { AuthSettings } from '../config/auth-schema.ts';
import { loadConfig } from '../config/load.ts';
import { publicUrlOf } from '../config/server-schema.ts';
import { createLog } from '../server/log.ts';
import { openExistingStore } from '../store/open-store.ts';

interface Options {
  config?: string;
  user?: string;
  realm?: string;
  client?: string;
}

interface Held {
  clientId: string;
  identity?: Identity;
}

function matcher({ user, realm, client }: Options): (held: Held) => boolean {
  return ({ clientId, identity }) =>
    (client === undefined || clientId === client) &&
    (user === undefined || identity?.user.id === user) &&
    (realm === undefined || identity?.realm === realm);
}

function realmsIn({ ehrs, login }: AuthSettings): Set<string> {
  const sources = [
    ...ehrs.map((ehr) => sourceOf('ehr', ehr)),
    ...login.providers.map((one) => sourceOf('provider', one)),
  ];
  return new Set([LOCAL, ...sources.map(({ realm }) => realm)]);
}

/** No error, as a name that was removed from the configuration may still have grants. */
function unknownNames({ client, realm }: Options, settings: AuthSettings): string[] {
  const realms = realmsIn(settings);
  return [
    client !== undefined && !settings.clients.some(({ id }) => id === client) && `no client ${client} is registered`,
    realm !== undefined && !realms.has(realm) && `there is no realm ${realm}, only ${[...realms].sort().join(', ')}`,
  ].filter((text) => text !== false);
}

const count = (number: number, noun: string): string => `${number} ${noun}${number === 1 ? '' : 's'}`;

async function revoke(options: Options, command: Command): Promise<void> {
  const fail = (problem: string): never => command.error(`error: ${problem}`, { exitCode: 2 });
  if (options.user === undefined && options.client === undefined) fail('give --user, --client, or both');

  const config = loadConfig({ file: options.config });
  const log = createLog({ ...config.log, level: 'warn' });
  const store = await openExistingStore(config, log);
  const audit = openAudit(config.audit, { dataDir: config.dataDir, publicUrl: publicUrlOf(config), log });
  try {
    const authorizations = new Authorizations(store, audit, () => config.lifetimes);
    const grants = await authorizations.where(matcher(options));
    const consents = await consentsWhere(store, matcher(options));

    const realms = new Set([...grants, ...consents].map(({ identity }) => identity?.realm));
    if (options.user !== undefined && realms.size > 1) {
      fail(
        `that user id is in several realms, and may be several people. Add --realm with one of: ${[...realms].sort().join(', ')}`,
      );
    }
    if (options.user !== undefined) {
      // A user with only a launch handle or an open page has left no trace of their realm.
      for (const realm of options.realm === undefined ? realmsIn(config) : [options.realm])
        await endLogins(store, config.lifetimes, { realm, user: { id: options.user } });
    }
    for (const { identity, clientId } of consents) await forgetConsent(store, identity, clientId);
    await authorizations.revoke(grants, 'operator', { requestId: randomUUID() });
    process.stdout.write(
      `Revoked ${count(grants.length, 'grant')} and ${count(consents.length, 'remembered consent')}.\n`,
    );
    if (grants.length + consents.length === 0)
      for (const text of unknownNames(options, config)) process.stderr.write(`warning: ${text}\n`);
  } finally {
    await audit.close();
    await store.close();
  }
}

export function registerRevoke(program: Command): void {
  program
    .command('revoke')
    .description(
      "End a user's or a client's tokens and remembered consents. Running gateways follow within five seconds.",
    )
    .option('-c, --config <file>', 'the configuration (default: $SMART_GATEWAY_CONFIG)')
    .option('--user <id>', 'the user id, as the EHR, the login provider or users gives it')
    .option('--realm <realm>', 'whose user id it is: local, ehr:<id>, provider:<id> or a configured realm')
    .option('--client <id>', 'the client id')
    .action(revoke);
}
