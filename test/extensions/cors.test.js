import { describe, expect, test } from 'vitest';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const loads = ['cors', 'accesscontrol', 'authbasic', 'userconf'];
const APP = 'https://app.test';
const PAGE = { headers: { vary: 'Cookie', etag: '"v"' }, body: 'page' };
const page = { userSafe: true, create: () => ({ handle: () => ({ kind: 'found', response: PAGE }) }) };
const sharing = (host, files) => site({ loads, extensions: [{ name: 'probe', tags: { page } }], host, files });

/** The `Access-Control-` headers, without that prefix. */
const granted = ({ headers }) =>
  Object.fromEntries(
    Object.entries(headers).flatMap(([name, value]) =>
      name.startsWith('access-control-') ? [[name.slice('access-control-'.length), value]] : [],
    ),
  );

const preflight = (method, more) => ({
  method: 'OPTIONS',
  headers: { origin: APP, 'access-control-request-method': method, ...more },
});

describe('a response', () => {
  test.each([
    ['', 'null', true],
    ['origins="*"', APP, true],
    ['origins="http://a.test, HTTPS://App.test"', APP, true],
    ['origins="https://app.test:443"', APP, true],
    ['origins="https://bücher.test"', 'https://xn--bcher-kva.test', true],
    ['origins="capacitor://localhost"', 'capacitor://localhost', true],
    ['origins="capacitor://localhost"', 'null', false],
    [`origins="${APP}"`, 'https://app.test.other.test', false],
    [`origins="${APP}"`, 'https://app.test:8443', false],
    [`origins="${APP}"`, 'http://app.test', false],
    ['origins=""', APP, false],
  ])('under <cors %s> is open to %s: %s', async (attributes, origin, open) => {
    const { get } = await sharing(`<page/><cors ${attributes} exposed_headers="ETag X-A"/>`);
    const response = await get('/', { headers: { origin } });
    expect(granted(response)).toEqual(open ? { 'allow-origin': origin, 'expose-headers': 'ETag, X-A' } : {});
    expect(response).toMatchObject({ body: 'page', headers: { vary: 'Cookie, Origin' } });
  });

  test('varies on Origin without one too, once, and a 304 keeps its leave', async () => {
    const { get } = await sharing('<page/><cors/><cors/>');
    const plain = await get('/');
    expect([granted(plain), plain.headers.vary]).toEqual([{}, 'Cookie, Origin']);
    const again = await get('/', { headers: { origin: APP, 'if-none-match': '"v"' } });
    expect([again.status, granted(again)]).toEqual([304, { 'allow-origin': APP }]);
  });
});

describe('a preflight', () => {
  const CORS = `<cors origins="${APP}" methods="get, PUT" max_age="0" credentials="true"/>`;

  test.each([
    ['before a password', `${CORS}<authbasic realm="r"><plain login="a" password="b"/></authbasic><page/>`],
    ['in place of a page', `<page/>${CORS}`],
  ])('is answered %s', async (_, host) => {
    const { get } = await sharing(host);
    const response = await get('/', preflight('PUT', { 'access-control-request-headers': 'x-a,x-b' }));
    expect(response).toMatchObject({ status: 204, body: '', headers: { vary: expect.stringMatching(/^Origin, /) } });
    expect(granted(response)).toEqual({
      'allow-origin': APP,
      'allow-credentials': 'true',
      'allow-methods': 'GET, PUT',
      'allow-headers': 'x-a,x-b',
      'max-age': '0',
    });
  });

  test.each([
    ['another method', preflight('DELETE')],
    ['another origin', preflight('PUT', { origin: 'https://other.test' })],
  ])('for %s gets no leave, with or without a page', async (_, request) => {
    const [bare, paged] = [await sharing(CORS), await sharing(`<page/>${CORS}`)];
    const responses = [await bare.get('/', request), await paged.get('/', request)];
    expect(responses.flatMap((one) => [one.status, granted(one)])).toEqual([404, {}, 200, {}]);
  });

  test.each(['', 'methods="*"'])('under <cors %s> gets the method that it names', async (attributes) => {
    const { get } = await sharing(`<cors ${attributes}/>`);
    expect(granted(await get('/', preflight('PATCH')))).toEqual({ 'allow-origin': APP, 'allow-methods': 'PATCH' });
  });

  test('is not any OPTIONS request', async () => {
    const { get } = await sharing('<cors/><page/>');
    expect((await get('/', { method: 'OPTIONS', headers: { origin: APP } })).body).toBe('page');
  });
});

test.each([
  ['<cors credentials="true"/>', 1],
  [`<cors credentials="true" origins="${APP} *"/>`, 1],
  [`<cors credentials="true" origins="${APP}"/>`, 0],
  ['<if><ssl/><then><cors credentials="true"/></then></if>', 0],
])('%s earns %i warnings', async (host, count) => {
  const { logs } = await sharing(host);
  expect(logs.filter(({ msg }) => /:6:7: every web site can read/.test(msg))).toHaveLength(count);
});

test.each([
  ['origins', 'app.test'],
  ['origins', 'https://app.test/'],
  ['origins', 'https://*.app.test'],
  ['origins', 'https://app.test@other.test'],
  ['origins', 'https://app.test:port'],
  ['methods', 'GET;PUT'],
  ['exposed_headers', 'a:b'],
])('%s="%s" is refused', async (name, value) => {
  await expect(sharing(`<cors ${name}="${value}"/>`)).rejects.toThrow(`:6:7: bad "${name}" on <cors>: "${value}"`);
});

test("a user's <cors> opens that user's pages alone", async () => {
  const host = '<userconf regexp="~ann/(.*)" conf="@ROOT@/own" prefix="~ann" url="\\1" localpath="@ROOT@"/><page/>';
  const { get } = await sharing(host, { own: '<site path="own"><page/></site><cors/>' });
  const leave = async (url) => granted(await get(url, { headers: { origin: APP } }))['allow-origin'];
  expect([await leave('/~ann/own/'), await leave('/~ann/later'), await leave('/')]).toEqual([
    APP,
    undefined,
    undefined,
  ]);
});

test('explain says why a preflight is refused', async () => {
  const host = '<cors methods="GET"/>\n<cors origins="https://other.test"/>';
  const root = tempTree({ 'a.conf': configuration({ loads, host }) });
  const asked = ['-X', 'OPTIONS', '-H', `Origin: ${APP}`, '-H', 'Access-Control-Request-Method: PUT'];
  const { output } = await ozoned(['explain', '-c', 'a.conf', '/', ...asked], root);
  expect(output).toMatch(/:6\n +the method PUT is not allowed\n.*:7\n +https:\/\/app\.test is not allowed/);
});

describe('always="true"', () => {
  const CORS = `<cors origins="${APP}" always="true"/>`;

  test.each([
    ['<page/>', 200],
    ['', 404],
    ['<forbidden/>', 403],
    ['<authbasic realm="a"><plain login="a" password="b"/></authbasic><page/>', 401],
  ])('covers what %j answers, for allowed origins alone', async (rest, status) => {
    const { get } = await sharing(CORS + rest);
    const allowed = await get('/', { headers: { origin: APP } });
    expect([allowed.status, granted(allowed)]).toEqual([status, { 'allow-origin': APP }]);
    const other = await get('/', { headers: { origin: 'https://other.test' } });
    expect([granted(other), other.headers.vary]).toEqual([{}, expect.stringContaining('Origin')]);
  });

  test.each([
    [`${CORS}<page/>`, []],
    [`<page/>${CORS}`, [expect.stringContaining('<cors> misses the errors of the <page>')]],
  ])('in %s draws the warnings %j', async (host, expected) => {
    expect((await sharing(host)).logs.map(({ msg }) => msg)).toEqual(expected);
  });

  test.each([`${CORS}<page/>`, `<page/>${CORS}`])('answers preflights in %s', async (host) => {
    const response = await (await sharing(host)).get('/', preflight('PUT'));
    expect([response.status, granted(response)]).toEqual([204, { 'allow-origin': APP, 'allow-methods': 'PUT' }]);
  });
});
