export interface ResourceKey {
  type: string;
  id: string;
}

const ID = /^[A-Za-z0-9.-]{1,64}$/;
const RELATIVE = /^([A-Z][A-Za-z0-9]{1,63})\/([^/]+)(?:\/_history\/([^/]+))?$/;

/** `.` and `..` fit FHIR's id pattern, but would change the meaning of a URL path. */
export function isId(text: string): boolean {
  return ID.test(text) && text !== '.' && text !== '..';
}

/** What follows one of `bases` in `url`, starting with `/` or `?`. Undefined when the URL is under none of them. */
export function afterBase(url: string, bases: readonly string[]): string | undefined {
  for (const base of bases) {
    if (url.startsWith(base) && (url[base.length] === '/' || url[base.length] === '?')) return url.slice(base.length);
  }
  return undefined;
}

/** The resource on this server that a literal reference names: `Type/id`, versioned or not, relative or under a base. */
export function parseReference(reference: string, bases: readonly string[]): ResourceKey | undefined {
  const rest = afterBase(reference, bases);
  const [, type, id, version] = RELATIVE.exec(rest?.startsWith('/') ? rest.slice(1) : reference) ?? [];
  if (type === undefined || id === undefined || !isId(id)) return undefined;
  return version === undefined || isId(version) ? { type, id } : undefined;
}
