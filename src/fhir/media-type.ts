const JSON_NAMES = new Set(['json', 'application/json', 'application/fhir+json', 'application/json+fhir', 'text/json']);

/** The type and subtype alone, in lower case. An unescaped `+` reaches `_format` as a space. */
export function essence(mediaType: string | undefined): string {
  return (mediaType?.split(';')[0] ?? '').trim().toLowerCase().replace(' ', '+');
}

export function isJsonType(mediaType: string | undefined): boolean {
  return JSON_NAMES.has(essence(mediaType));
}

export function isNdjsonType(mediaType: string | undefined): boolean {
  return essence(mediaType).endsWith('ndjson');
}

/** The items of an `Accept` or `Accept-Encoding` header that are not ruled out by `q=0`. */
export function accepted(header: string): string[] {
  return header
    .split(',')
    .filter((item) => !/;\s*q=0(\.0*)?\s*(;|$)/i.test(item))
    .map(essence);
}

export function acceptsJson(accept: string | undefined): boolean {
  if (accept === undefined || JSON_NAMES.has(accept) || accept.trim() === '') return true;
  return accepted(accept).some((type) => JSON_NAMES.has(type) || type === '*/*' || type === 'application/*');
}
