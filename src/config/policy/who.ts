import type { Who } from '../../access/policy.ts';
import type { WrittenWho } from './schema.ts';
import { didYouMean, type Site } from './site.ts';

/** The names that a deny or hide is checked against, since a misspelt one would restrict nobody. */
export interface KnownNames {
  /** Undefined when there is no configuration to take them from. */
  clients: readonly string[] | undefined;
  /** Those that allow rules name. There may be others, so only another spelling of one of these is refused. */
  roles: readonly string[];
}

export function compileWho(written: WrittenWho | undefined, site: Site): Who {
  if (written === undefined) return {};
  const { userType, role, client, backend } = written;
  if (Object.keys(written).length === 0) site.report('is empty', 'Leave it out to mean everyone');
  if (backend === true && (userType ?? role) !== undefined) {
    site.report('matches nobody: a backend client has no user type and no role', 'Write two rules');
  }
  return {
    ...(userType !== undefined && { userType: [userType].flat() }),
    ...(role !== undefined && { role: [role].flat() }),
    ...(client !== undefined && { client: [client].flat() }),
    ...(backend !== undefined && { backend }),
  };
}

export function refuseWildcards(written: WrittenWho | undefined, site: Site): void {
  for (const [name, at] of [...site.items('role', written?.role), ...site.items('client', written?.client)]) {
    if (name.includes('*')) at.report('is matched exactly, so "*" is no wildcard', 'Leave the key out to mean all');
  }
}

export function checkNames(written: WrittenWho | undefined, site: Site, { clients, roles }: KnownNames): void {
  for (const [client, at] of site.items('client', written?.client)) {
    if (clients === undefined || clients.includes(client) || client.includes('*')) continue;
    const mend = didYouMean(client, clients) ?? 'Register it under clients, or take it out of the rule';
    at.report(`"${client}" is not a registered client`, mend);
  }
  const fold = (text: string): string => text.toLowerCase().replace(/[-_\s]/g, '');
  const listed = [written?.role ?? []].flat();
  for (const [role, at] of site.items('role', written?.role)) {
    const other = roles.find((known) => fold(known) === fold(role) && !listed.includes(known));
    if (other === undefined || roles.includes(role)) continue;
    at.report(`roles are matched exactly, and an allow rule spells "${role}" otherwise`, `Did you mean "${other}"?`);
  }
}
