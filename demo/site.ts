import { readFile } from 'node:fs/promises';
import type { IncomingMessage, RequestListener } from 'node:http';
import { extname } from 'node:path';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';

export interface Site {
  /** Its folder under pages/. Files directly under pages/ are served to every site. */
  folder: string;
  /** Further files, by URL path. */
  files?: Record<string, string>;
  /** JSON endpoints, by method and path. The input is the body of a POST, or the query of a GET. */
  api: Record<string, (input: Record<string, unknown>) => unknown>;
}

export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

const mediaTypes: Record<string, string> = { '.html': 'text/html', '.css': 'text/css', '.js': 'text/javascript' };

export function serveSite({ folder, files = {}, api }: Site): RequestListener {
  async function answer(req: IncomingMessage): Promise<[mediaType: string, body: string | Buffer]> {
    const { pathname, searchParams } = new URL(req.url!, 'http://localhost');
    const endpoint = api[`${req.method} ${pathname}`];
    if (endpoint) {
      const input = req.method === 'POST' ? await readInput(req) : Object.fromEntries(searchParams);
      return ['application/json', JSON.stringify(await endpoint(input))];
    }
    const name = /^\/([\w-]+\.(?:html|css|js))$/.exec(pathname === '/' ? '/index.html' : pathname)?.[1];
    if (name) {
      const inPages = (path: string) => fileURLToPath(new URL(`pages/${path}`, import.meta.url));
      for (const path of [files[pathname] ?? inPages(`${folder}/${name}`), inPages(name)]) {
        const content = await readFile(path).catch(() => undefined);
        if (content) return [mediaTypes[extname(name)]!, content];
      }
    }
    throw new Refusal(404, 'There is no such page.');
  }

  return async (req, res) => {
    const [mediaType, body] = await answer(req).catch((error: Error) => {
      res.statusCode = error instanceof Refusal ? error.status : 500;
      return ['application/json', JSON.stringify({ error: error.message })] as const;
    });
    res.setHeader('content-type', `${mediaType}; charset=utf-8`).setHeader('cache-control', 'no-store').end(body);
  };
}

async function readInput(req: IncomingMessage): Promise<Record<string, unknown>> {
  // Another site's page cannot send this media type without a preflight, which is never granted.
  if (req.headers['content-type'] !== 'application/json') throw new Refusal(415, 'Send application/json.');
  const input = await json(req).catch(() => undefined);
  if (typeof input !== 'object' || input === null) throw new Refusal(400, 'Send a JSON object.');
  return input as Record<string, unknown>;
}
