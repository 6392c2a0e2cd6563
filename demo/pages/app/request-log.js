// Lists every call that the app makes to the gateway, with the verdict from the gateway's audit record.
// It runs before fhirclient, which keeps the `fetch` that it finds when it loads.
import { byId, element } from './dom.js';

const plainFetch = window.fetch.bind(window);

async function describe(row, url, { method = 'GET', body } = {}, response) {
  const requestId = response.headers.get('x-request-id');
  const record = await (await plainFetch(`api/verdict?${new URLSearchParams({ requestId })}`)).json();
  const verdict = record.verdict ?? (response.ok ? 'allow' : 'deny');
  const target = decodeURIComponent(url.pathname.replace(/^\/fhir\/?/, '') + url.search);
  const grantType = new URLSearchParams(body).get('grant_type');
  const request = `${method} ${target}${grantType ? ` (${grantType})` : ''}`;
  const counts = [record.returned && `${record.returned} sent`, record.withheld && `${record.withheld} withheld`];
  const glass = record.breakGlass && element('span', { class: 'tag warn', title: record.breakGlass }, 'break-glass');
  row.className = verdict;
  row.append(
    element('td', {}, element('span', { class: `tag ${verdict}` }, verdict === 'allow' ? 'Allowed' : 'Refused')),
    element('td', { title: request }, element('code', {}, request)),
    element('td', {}, String(response.status)),
    element('td', {}, element('code', {}, record.rule ?? record.reason ?? ''), glass),
    element('td', { class: 'muted' }, counts.filter(Boolean).join(', ')),
  );
}

window.fetch = async (input, init) => {
  const response = await plainFetch(input, init);
  const url = new URL(input, location.href);
  if (url.origin !== location.origin) {
    const row = element('tr');
    byId('log').prepend(row);
    describe(row, url, init, response);
  }
  return response;
};
