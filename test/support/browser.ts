import { chromium } from 'playwright-core';
import type { Browser } from 'playwright-core';
import { chromiumPath } from './prerequisites.ts';

// Replaces Playwright's list, which also turns off storage partitioning. With that off and third-party cookies
// blocked, a cross-site frame has no sessionStorage, unlike in any user's browser.
const disabledFeatures = [
  'AimEnabled',
  'AvoidCorsURLLoaderRestartOnRedirect',
  'AvoidUnnecessaryBeforeUnloadCheckSync',
  'DestroyProfileOnBrowserClose',
  'HttpsFirstBalancedModeAutoEnable',
  'HttpsUpgrades',
  'MediaRouter',
  'NetworkTimeServiceQuerying',
  'OptimizationHints',
  'PaintHolding',
  'PreconnectToSearch',
];

/**
 * Starts headless Chromium from PATH or CHROMIUM_PATH, with third-party cookies blocked in every context.
 * `localhost` and `127.0.0.1` are different sites to it, which gives tests a cross-site frame on loopback.
 */
export async function openBrowser(): Promise<Browser> {
  const executablePath = chromiumPath();
  if (!executablePath) throw new Error('Chromium was not found: install it, or set CHROMIUM_PATH');
  return chromium.launch({
    executablePath,
    args: [
      '--test-third-party-cookie-phaseout',
      `--disable-features=${disabledFeatures.join()}`,
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--disable-quic',
      '--disable-gpu',
      '--no-first-run',
    ],
  });
}
