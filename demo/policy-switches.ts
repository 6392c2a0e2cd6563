import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { isMap, isSeq, parseDocument, stringify } from 'yaml';
import { Refusal } from './site.ts';

const switches = [
  {
    label: 'Withhold weights',
    rule: {
      id: 'withhold-weights',
      effect: 'deny',
      resources: ['Observation'],
      where: 'code=29463-7',
    },
  },
  { label: 'Make apps read-only', rule: { id: 'read-only', effect: 'deny', actions: ['create', 'update', 'delete'] } },
];

/** Each switch is on when its rule is in the file, so edits by hand show too. */
export function readSwitches(file: string) {
  const policy = readPolicy(file);
  return switches.map(({ label, rule }) => ({
    id: rule.id,
    label,
    yaml: stringify(rule),
    on: (policy?.indexOf(rule.id) ?? -1) >= 0,
  }));
}

/** Edits the file as an operator would, and tells the gateway nothing: it watches the file. */
export function setSwitch(file: string, id: unknown, on: boolean): void {
  const rule = switches.find((candidate) => candidate.rule.id === id)?.rule;
  if (!rule) throw new Refusal(400, 'There is no such switch.');
  const policy = readPolicy(file);
  if (!policy) throw new Refusal(409, `${file} is not YAML with a list of rules. Mend it first.`);
  const { document, rules, indexOf } = policy;
  const index = indexOf(rule.id);
  if (on && index < 0) rules.add(document.createNode(rule));
  if (!on && index >= 0) rules.delete(index);
  writeFileSync(`${file}.new`, document.toString({ flowCollectionPadding: false, lineWidth: 0 }));
  renameSync(`${file}.new`, file);
}

function readPolicy(file: string) {
  const document = parseDocument(readFileSync(file, 'utf8'));
  const rules = document.errors.length === 0 && document.get('rules');
  if (!isSeq(rules)) return undefined;
  const indexOf = (id: string) => rules.items.findIndex((rule) => isMap(rule) && rule.get('id') === id);
  return { document, rules, indexOf };
}
