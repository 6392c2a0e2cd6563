import type { JsonDocument, JsonNode } from '../../fhir/json-text/document.ts';
import type { Checked } from '../check.ts';
import type { Found } from '../found.ts';

/** Each costs a comparison for every later match. */
const MOST_KEPT = 8;

type Judged = Pick<Checked, 'verdict' | 'patients' | 'matchesHide'>;
type Nodes = (JsonNode | undefined)[];

/** The matches of a page mostly agree, byte for byte, in every field that a verdict reads. Then they share one. */
export class SharedVerdicts {
  private readonly kept: { document: JsonDocument; nodes: Nodes; judged: Judged }[] = [];

  constructor(private readonly fields: readonly string[]) {}

  find(found: Found): Judged | undefined {
    const own = this.nodesOf(found);
    for (const { document, nodes, judged } of this.kept) {
      let same = 0;
      while (same < own.length && document === found.document && document.sameText(own[same], nodes[same])) same++;
      if (same === own.length) return judged;
    }
    return undefined;
  }

  add(found: Found, judged: Judged): void {
    if (this.kept.length < MOST_KEPT) this.kept.push({ document: found.document, nodes: this.nodesOf(found), judged });
  }

  private nodesOf({ document, node }: Found): Nodes {
    const nodes: Nodes = [];
    for (const name of this.fields) nodes.push(document.member(node, name));
    return nodes;
  }
}
