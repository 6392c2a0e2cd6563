export const FHIR_VERSIONS = ['DSTU2', 'STU3', 'R4', 'R4B', 'R5'] as const;
export type FhirVersion = (typeof FHIR_VERSIONS)[number];

export interface ElementDefinition {
  /** A primitive (`code`), a key of `structures` (`Reference`, `Observation.component`), or `Resource`. */
  type: string;
  repeats: boolean;
  required: boolean;
  summary: boolean;
  modifier: boolean;
  /** `value` for `valueQuantity`. */
  choiceOf?: string;
}

/** Elements by their JSON property name, inherited ones included. */
export type Structure = ReadonlyMap<string, ElementDefinition>;

export interface SearchPath {
  /** JSON property names from the resource down, with choices spelled out. */
  path: readonly string[];
  /** The data type found there. */
  type: string;
  /** From `where(resolve() is Patient)`: only references to this type count. */
  target?: string;
  /** From `where(system = 'phone')`: only values whose property equals this count. */
  where?: { property: string; equals: string };
}

export interface SearchParameter {
  name: string;
  /** `token`, `reference`, `string`, `date`, `number`, `quantity`, `uri`, `composite` or `special`. */
  kind: string;
  /** Undefined when the definition is more than plain paths, so that the gateway cannot evaluate it. */
  paths: readonly SearchPath[] | undefined;
  /** The top-level JSON properties it reads. Undefined when it may read any. */
  fields: readonly string[] | undefined;
  /** The types a reference may point at. Empty means any. */
  targets: readonly string[];
}

/** What the gateway knows of one FHIR version. */
export interface FhirModel {
  version: FhirVersion;
  /** The version's JSON media type. */
  mediaType: string;
  resourceTypes: ReadonlySet<string>;
  /** Resources, complex data types, and backbone elements by their path. */
  structures: ReadonlyMap<string, Structure>;
  /** For each resource type, its parameters by name, the common ones (`_id`, `_tag`...) included. */
  searchParameters: ReadonlyMap<string, ReadonlyMap<string, SearchParameter>>;
  /** The specification's Patient compartment: member types and the parameters that make them so. */
  compartment: ReadonlyMap<string, readonly string[]>;
}

/** The top-level fields that these parameters read between them. Undefined when one of them may read any. */
export function fieldsRead(parameters: readonly SearchParameter[]): string[] | undefined {
  const fields = parameters.map((parameter) => parameter.fields);
  return fields.every((each) => each !== undefined) ? [...new Set(fields.flat())] : undefined;
}
