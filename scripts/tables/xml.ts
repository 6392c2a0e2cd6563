import { readFileSync } from 'node:fs';
import sax from 'sax';

/** A FHIR element read from XML or JSON. XML cannot say what repeats, so read children through `all` and `text`. */
export type Node = Record<string, unknown>;

export function all<T = Node>(node: Node | undefined, name: string): T[] {
  const value = node?.[name];
  return (value === undefined ? [] : Array.isArray(value) ? value : [value]) as T[];
}

export function text(node: Node | undefined, name: string): string | undefined {
  const [value] = all<unknown>(node, name);
  return value === undefined || typeof value === 'object' ? undefined : String(value);
}

/** Reads a resource, with each primitive as its `value` attribute. */
export function readXml(file: string): Node {
  const parser = sax.parser(true);
  const stack: Node[] = [{}];
  parser.onopentag = ({ name, attributes }: { name: string; attributes: Record<string, string> }) => {
    const node: Node = /^[A-Z]/.test(name) ? { resourceType: name } : {};
    ((stack.at(-1)![name] ??= []) as unknown[]).push(attributes.value ?? node);
    stack.push(node);
  };
  parser.onclosetag = () => stack.pop();
  parser.onerror = (error: Error) => {
    throw new Error(`${file}: ${error.message}`);
  };
  parser.write(readFileSync(file, 'utf8')).close();
  return onlyChild(stack[0]!);
}

export function readXmlBundle(file: string): Node[] {
  return all(readXml(file), 'entry').map((entry) => onlyChild(all(entry, 'resource')[0]!));
}

function onlyChild(node: Node): Node {
  return all(node, Object.keys(node)[0]!)[0]!;
}
