import { createServer } from 'node:http';
import { describe, expect, it, onTestFinished } from 'vitest';
import { listen, stop } from '../../demo/listen.ts';
import { openBrowser } from '../support/browser.ts';
import { available } from '../support/prerequisites.ts';

describe.runIf(available('chromium'))('the browser that the suites use', () => {
  it('neither sends nor stores cookies in a cross-site frame, though it does in a same-site one', async () => {
    const server = createServer((req, res) => {
      const { pathname, searchParams } = new URL(req.url!, 'http://localhost');
      res.setHeader('content-type', 'text/html');
      const name = searchParams.get('set');
      if (name) res.setHeader('set-cookie', `${name}=1; SameSite=None; Secure`);
      const frame = `<iframe src="http://localhost:${port}/?set=${searchParams.get('frame')}"></iframe>`;
      res.end(pathname === '/outer' ? frame : `<p>${req.headers.cookie ?? 'none'}</p>`);
    });
    const port = await listen(server);
    onTestFinished(() => stop(server));
    const browser = await openBrowser();
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const cookiesInFrameUnder = async (host: string, set: string) => {
      await page.goto(`http://${host}:${port}/outer?frame=${set}`);
      return page.frameLocator('iframe').locator('p').textContent();
    };

    await page.goto(`http://localhost:${port}/?set=first`);
    expect(await cookiesInFrameUnder('127.0.0.1', 'third')).toBe('none');
    // As in a user's browser, the frame keeps a storage of its own, which fhirclient cannot do without.
    expect(await page.frames()[1]!.evaluate("(sessionStorage.kept = 'yes', sessionStorage.kept)")).toBe('yes');
    expect(await cookiesInFrameUnder('localhost', 'same')).toBe('first=1');
  });
});
