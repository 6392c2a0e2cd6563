import { isDeepStrictEqual } from 'node:util';
import jsonPatch, { type Operation } from 'fast-json-patch';
import { Decimal, parseExact, stringifyExact } from './json-text/exact.ts';
import { isObject, isResource, type Resource } from './json.ts';
import { Refusal } from './refusal.ts';

const OPERATIONS = ['add', 'remove', 'replace', 'move', 'copy', 'test'];
/** Each copy can double the resource, and each test walk all of it, so together they have a budget in characters. */
const MOST_TEXT_HANDLED = 4 * 1024 * 1024;

export interface Patch {
  /** Whether its outcome tells the sender something of the stored content. */
  probes: boolean;
  /** Changes the resource in place. */
  apply(resource: Resource): void;
}

export function parseJsonPatch(document: readonly unknown[]): Patch {
  const operations = document.map(checkedOperation);
  return {
    probes: operations.some(({ op }) => op === 'test' || op === 'copy' || op === 'move'),
    apply(resource) {
      let handled = 0;
      for (const [index, operation] of operations.entries()) {
        if ((handled += applyOperation(resource, operation, index)) <= MOST_TEXT_HANDLED) continue;
        throw new Refusal('over-limit', 'The JSON Patch copies or tests too much of the resource.');
      }
    },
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
    pointer.length <= 500 &&
    !pointer.split('/').some((step) => step in Object.prototype || step === 'prototype')
  );
}

/** Returns the length of the text that it had to copy or compare. */
function applyOperation(resource: Resource, operation: Operation, index: number): number {
  try {
    const at = (pointer: string): unknown => jsonPatch.getValueByPointer(resource, pointer);
    if (at(operation.path.slice(0, operation.path.lastIndexOf('/'))) instanceof Decimal)
      throw new Error('no such path');
    // The library would compare and copy exact decimals as if they were objects.
    let text = '';
    if (operation.op === 'test') {
      text = stringifyExact(at(operation.path));
      if (!isDeepStrictEqual(JSON.parse(text), JSON.parse(stringifyExact(operation.value)))) throw new Error('differs');
    } else if (operation.op === 'copy') {
      text = stringifyExact(at(operation.from));
      jsonPatch.applyOperation(resource, { op: 'add', path: operation.path, value: parseExact(text) }, true);
    } else if (operation.op === 'move') {
      // To validate a move, the library would clone the whole resource.
      const { removed } = jsonPatch.applyOperation(resource, { op: 'remove', path: operation.from }, true) as {
        removed?: unknown;
      };
      text = stringifyExact(removed);
      jsonPatch.applyOperation(resource, { op: 'add', path: operation.path, value: removed }, true);
    } else jsonPatch.applyOperation(resource, operation, true);
    if (!isResource(resource)) throw new Error('no longer a resource');
    return text.length;
  } catch {
    // The library's own message quotes the stored resource.
    throw new Refusal('unprocessable', `Operation ${index} (${operation.op}) of the JSON Patch does not apply.`);
  }
}
