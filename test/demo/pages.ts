import { readFileSync } from 'node:fs';
import type { Browser, FrameLocator, Page } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import { PASSWORD } from '../../demo/start.ts';
import type { Demo } from '../../demo/start.ts';

/** The growth-chart app as its user sees it, in the EHR's frame or in a window of its own. */
export function growthChart(root: Page | FrameLocator) {
  const status = () => root.locator('#status').textContent();
  return {
    status,
    patient: () => root.locator('#patient').textContent(),
    points: (chart: 'height' | 'weight') => root.locator(`#${chart} .point`).count(),
    /** The request panel, newest first, one line a request. */
    requests: async () => (await root.locator('#log tr').allInnerTexts()).map((row) => row.replace(/\s+/g, ' ').trim()),
    loaded: () => expect.poll(status).toMatch(/^Loaded/),
    /** Resolves to what the app says when it has finished. */
    async press(name: string) {
      await root.getByRole('button', { name }).click();
      await expect.poll(status).not.toBe('Working…');
      return status();
    },
    async saveHeight(cm: number) {
      await root.getByLabel('Height in cm').fill(String(cm));
      return this.press('Save height');
    },
  };
}

/** Opens the EHR in a fresh profile. The test fails if a page throws. */
export async function openEhr(browser: Browser, demo: Demo) {
  const context = await browser.newContext({ viewport: { width: 1360, height: 860 } });
  const errors: Error[] = [];
  context.on('weberror', (event) => errors.push(event.error()));
  onTestFinished(async () => {
    await context.close();
    expect(errors).toEqual([]);
  });
  const page = await context.newPage();
  await page.goto(demo.ehrUrl);
  const app = growthChart(page.frameLocator('iframe'));

  return {
    page,
    app,
    async launchFor(patient: string) {
      await page.getByRole('button', { name: patient }).click();
      await page.getByRole('button', { name: 'Growth Chart' }).click();
    },
    /** Follows the standalone link, and logs in as the page says. */
    async logInAs(kind: string) {
      const user = await page.getByRole('row', { name: kind }).locator('code').textContent();
      expect(await page.locator('#password').textContent()).toBe(PASSWORD);
      const [window] = await Promise.all([context.waitForEvent('page'), page.getByText('Standalone launch').click()]);
      await window.getByLabel('User name').fill(user!);
      await window.getByLabel('Password').fill(PASSWORD);
      await window.getByRole('button', { name: 'Log in' }).click();
      return window;
    },
  };
}

export function auditRecords(demo: Demo): any[] {
  const completeLines = readFileSync(demo.auditFile, 'utf8').split('\n').slice(0, -1);
  return completeLines.map((line) => JSON.parse(line));
}
