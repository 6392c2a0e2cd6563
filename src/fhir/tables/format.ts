// The compact form of the tables in this folder, which `npm run generate:tables` writes.
import type { ElementDefinition, SearchParameter, SearchPath } from '../model.ts';

/** `type flags choiceOf`. The flags are `*` repeats, `!` required, `s` summary and `m` modifier. */
type PackedElement = string;

type PackedPath = [path: string, type: string, filter?: Pick<SearchPath, 'target' | 'where'>];
type PackedParameter = [
  kind: string,
  paths: PackedPath[] | null,
  fields: readonly string[] | null,
  ...targets: string[],
];

export interface Table {
  source: string;
  compartment: Record<string, string[]>;
  commonParameters: Record<string, PackedParameter>;
  /** Has a key for every resource type. */
  searchParameters: Record<string, Record<string, PackedParameter>>;
  /** For a parameter on a plain code from a closed list: that list, with spaces between. */
  codes: Record<string, Record<string, string>>;
  structures: Record<string, Record<string, PackedElement>>;
}

export function packElement({
  type,
  repeats,
  required,
  summary,
  modifier,
  choiceOf,
}: ElementDefinition): PackedElement {
  const flags = [repeats && '*', required && '!', summary && 's', modifier && 'm'].filter(Boolean).join('');
  return `${type} ${flags} ${choiceOf ?? ''}`.trimEnd();
}

export function unpackElement(packed: PackedElement): ElementDefinition {
  const [type = '', flags = '', choiceOf] = packed.split(' ');
  return {
    type,
    repeats: flags.includes('*'),
    required: flags.includes('!'),
    summary: flags.includes('s'),
    modifier: flags.includes('m'),
    ...(choiceOf !== undefined && { choiceOf }),
  };
}

export function packParameter({ kind, paths, fields, targets }: SearchParameter): PackedParameter {
  const packedPaths = paths?.map(({ path, type, target, where }): PackedPath => {
    return (target ?? where) ? [path.join('.'), type, { target, where }] : [path.join('.'), type];
  });
  return [kind, packedPaths ?? null, fields ?? null, ...targets];
}

export function unpackParameter([kind, paths, fields, ...targets]: PackedParameter, name: string): SearchParameter {
  return {
    name,
    kind,
    paths: paths?.map(([path, type, filter]) => ({ path: path.split('.'), type, ...filter })),
    fields: fields ?? undefined,
    targets,
  };
}
