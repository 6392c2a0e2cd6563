import jsonPatch, { type Operation } from 'fast-json-patch';
import { cloneExact, Decimal } from './json-text/exact.ts';
import { isObject, isResource, type Resource } from './json.ts';
import { Refusal } from './refusal.ts';

const OPERATIONS = ['add', 'remove', 'replace', 'move', 'copy', 'test'];
/** Each copy can double the resource. */
const MOST_COPIES = 8;

export interface Patch {
  /** Whether its outcome tells the sender something of the stored content. */
  probes: boolean;
  /** Changes the resource in place. */
  apply(resource: Resource): void;
}

export function parseJsonPatch(document: readonly unknown[]): Patch {
  const operations = document.map(checkedOperation);
  if (operations.filter(({ op }) => op === 'copy').length > MOST_COPIES) {
    throw new Refusal('over-limit', `A JSON Patch may hold at most ${MOST_COPIES} copy operations.`);
  }
  return {
    probes: operations.some(({ op }) => op === 'test' || op === 'copy' || op === 'move'),
    apply: (resource) => operations.forEach((operation, index) => applyOperation(resource, operation, index)),
  };
}

function checkedOperation(operation: unknown, index: number): Operation {
  const { op, path, from } = isObject(operation) ? operation : {};
  const pointers = op === 'move' || op === 'copy' ? [path, from] : [path];
  if (OPERATIONS.includes(op as string) && pointers.every(isPointer)) return operation as Operation;
  throw new Refusal('malformed', `Operation ${index} of the JSON Patch needs a known op and a path below the root.`);
}

function isPointer(pointer: unknown): boolean {
  return (
    typeof pointer === 'string' &&
    pointer.startsWith('/') &&
    !pointer.split('/').some((step) => step in Object.prototype || step === 'prototype')
  );
}

function applyOperation(resource: Resource, operation: Operation, index: number): void {
  try {
    const at = (pointer: string): unknown => jsonPatch.getValueByPointer(resource, pointer);
    if (at(operation.path.slice(0, operation.path.lastIndexOf('/'))) instanceof Decimal)
      throw new Error('no such path');
    // The library would compare and copy exact decimals as if they were objects.
    if (operation.op === 'test') jsonPatch.applyOperation(numeric(resource), numeric(operation), true);
    else if (operation.op === 'copy') {
      const value = cloneExact(at(operation.from));
      jsonPatch.applyOperation(resource, { op: 'add', path: operation.path, value }, true);
    } else jsonPatch.applyOperation(resource, operation, true);
    if (!isResource(resource)) throw new Error('no longer a resource');
  } catch {
    // The library's own message quotes the stored resource.
    throw new Refusal('unprocessable', `Operation ${index} (${operation.op}) of the JSON Patch does not apply.`);
  }
}

function numeric<T>(value: T): T {
  const text = JSON.stringify(value, function (this: Record<string, unknown>, key, item: unknown) {
    const original = this[key];
    return original instanceof Decimal ? Number(original.text) : item;
  });
  return JSON.parse(text) as T;
}
