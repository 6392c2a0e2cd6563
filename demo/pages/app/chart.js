import { svgElement } from './dom.js';
import { describeAge, typical } from './growth.js';

const MARGIN = { top: 8, right: 14, bottom: 24, left: 50 };

/** Round values that cover a range in about `count` steps. */
function ticks(low, high, count) {
  const step = [0.5, 1, 2, 5, 10, 20, 25, 50, 100].find((size) => (high - low) / size <= count) ?? (high - low) / count;
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

function scale(values, from, to) {
  return (value) => from + ((value - values[0]) / (values.at(-1) - values[0])) * (to - from);
}

/** Draws `points` ({ age, value }, oldest first) over the typical range, at the size of `container`. */
export function drawChart(container, { measure, gender, age, points }) {
  const { clientWidth: width, clientHeight: height } = container;
  const ages = ticks(0, age, Math.min(10, width / 48));
  const samples = Array.from({ length: 121 }, (_, index) => (index / 120) * ages.at(-1));
  const curve = (deviations) => samples.map((at) => ({ age: at, value: typical(measure, gender, at, deviations) }));
  const shown = [...curve(-2), ...curve(2), ...points].map(({ value }) => value);
  const values = ticks(Math.min(...shown), Math.max(...shown), 6);

  const x = scale(ages, MARGIN.left, width - MARGIN.right);
  const y = scale(values, height - MARGIN.bottom, MARGIN.top);
  const line = (series) => series.map((point) => `${x(point.age)},${y(point.value)}`).join(' ');
  const band = (reach) =>
    svgElement('polygon', { class: 'band', points: line([...curve(reach), ...curve(-reach).reverse()]) });
  const label = (text, attributes) => svgElement('text', { 'text-anchor': 'middle', ...attributes }, text);

  container.replaceChildren(
    svgElement(
      'svg',
      { role: 'img', 'aria-label': `${measure.display} against age, ${points.length} measurements` },
      ...values.flatMap((value) => [
        svgElement('line', { class: 'grid', x1: MARGIN.left, x2: width - MARGIN.right, y1: y(value), y2: y(value) }),
        label(`${value} ${measure.unit}`, { x: MARGIN.left - 7, y: y(value) + 4, 'text-anchor': 'end' }),
      ]),
      ...ages.map((at) => label(at === 0 ? 'birth' : `${at} y`, { x: x(at), y: height - 5 })),
      band(2),
      band(1),
      svgElement('polyline', { class: 'series', points: line(points) }),
      ...points.map((point) =>
        svgElement(
          'circle',
          { class: 'point', cx: x(point.age), cy: y(point.value), r: 3.5 },
          svgElement('title', {}, `${point.value} ${measure.unit} at ${describeAge(point.age)}`),
        ),
      ),
      points.length === 0 && label('No measurements to show', { class: 'empty', x: width / 2, y: height / 3 }),
    ),
  );
}
