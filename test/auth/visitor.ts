import type { TestGateway } from '../support/gateway.ts';
import { PASSWORD } from './clinic.ts';
import { appRequest, encode, post, queryOf, read, type Fields } from './oauth.ts';

const unescape = (html: string) => html.replaceAll('&amp;', '&');

/** Fills in the gateway's forms over plain HTTP, with a browser's cookies, and can send what no page offers. */
export class Visitor {
  readonly cookies = new Map<string, string>();
  page!: Awaited<ReturnType<typeof read>>;
  /** The query with which the gateway sent the visitor to another site. */
  left: Record<string, string> | undefined;
  #request!: ReturnType<typeof appRequest>;

  constructor(readonly gateway: TestGateway) {}

  async open(url: string, init: RequestInit = {}): Promise<this> {
    const cookie = [...this.cookies].map((pair) => pair.join('=')).join('; ');
    this.page = await read(fetch(url, { ...init, headers: { cookie, ...init.headers }, redirect: 'manual' }));
    for (const line of this.page.headers.getSetCookie())
      this.cookies.set(...(line.split(';')[0]!.split('=') as [string, string]));
    const location = this.page.headers.get('location');
    if (location?.startsWith(this.gateway.url))
      return this.open(location.replace(this.gateway.url, this.gateway.directUrl));
    this.left = location === null ? undefined : queryOf(new URL(location, url).href);
    return this;
  }

  start(changes: Fields): Promise<this> {
    this.#request = appRequest(this.gateway, changes);
    return this.open(this.#request.url);
  }

  get title(): string | undefined {
    return /<h1>(.*?)<\/h1>/.exec(this.page.text)?.[1];
  }

  /** The values of the page's fields and buttons with this name. */
  values(name: string): string[] {
    return [...this.page.text.matchAll(new RegExp(`name="${name}" value="([^"]*)"`, 'g'))].map((match) =>
      unescape(match[1]!),
    );
  }

  get action(): string {
    return unescape(/<form method="post" action="([^"]*)"/.exec(this.page.text)![1]!).replace(
      this.gateway.url,
      this.gateway.directUrl,
    );
  }

  get hidden(): Fields {
    return Object.fromEntries(
      [...this.page.text.matchAll(/type="hidden" name="(\w+)" value="([^"]*)"/g)].map((match) => match.slice(1)),
    );
  }

  submit(fields: Fields, headers: Record<string, string> = {}): Promise<this> {
    return this.open(this.action, { method: 'POST', body: encode({ ...this.hidden, ...fields }), headers });
  }

  logIn(username: string, password = PASSWORD): Promise<this> {
    return this.submit({ username, password });
  }

  /** Answers the consent page with every box but these left ticked. */
  allow({ untick = [], ...more }: Fields = {}): Promise<this> {
    return this.submit({
      action: 'allow',
      allow: this.values('allow').filter((key) => ![untick].flat().includes(key)),
      ...more,
    });
  }

  async tokens(): Promise<any> {
    const { body } = await post(this.gateway, '/token', this.#request.exchange(this.left?.code));
    if (!body.access_token) throw new Error(`No token. Last page: ${this.title}, ${JSON.stringify(this.left)}`);
    return body;
  }
}

/** A standalone launch, as far as the page after login. */
export async function standalone(gateway: TestGateway, username: string, changes: Fields): Promise<Visitor> {
  return (await new Visitor(gateway).start(changes)).logIn(username);
}
