import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';

const STYLESHEET = readFileSync(new URL('./page.css', import.meta.url), 'utf8');

/** WCAG's relative luminance. Above 0.18, black text on the colour is easier to read than white. */
function isLight(color: string): boolean {
  const digits = color.length === 4 ? color.replace(/\w/g, '$&$&') : color;
  const channel = (start: number): number => (parseInt(digits.slice(start, start + 2), 16) / 255) ** 2.2;
  return 0.2126 * channel(1) + 0.7152 * channel(3) + 0.0722 * channel(5) > 0.18;
}

/** The pages' one inline style, and the CSP source that allows it. The configuration has checked that `color` is one. */
export function theme(color: string): { css: string; source: string } {
  const css = `:root{--brand:${color};--on-brand:${isLight(color) ? '#000' : '#fff'}}${STYLESHEET}`.replace(
    /\r\n?/g,
    '\n',
  );
  return { css, source: `'sha256-${createHash('sha256').update(css).digest('base64')}'` };
}
