import http from 'node:http';
import { continueWith, found } from 'ozoned';
import { vouchHeaders } from 'ozoned/toolkit';
import { describe, expect, test } from 'vitest';
import { connect, listen, send } from '../support/client.js';
import { site } from '../support/site.js';

let calls = 0;
const step = (made) => ({ create: () => made });
const tags = {
  login: step({ authenticate: () => ({ user: 'zoë <x>' }) }),
  vouch: step({ handle: (request) => continueWith(vouchHeaders(request, { 'x-user': 'ann' })) }),
  count: step({ handle: () => found({ body: String(++calls) }) }),
  crash: step({ handle: () => Promise.reject(new Error('on purpose')) }),
};
const serve = (host, files) => site({ loads: ['*'], extensions: [{ name: 'probe', tags }], host, files });
const warnings = ({ logs }) => JSON.stringify(logs);
const USER = '<userconf regexp="~ann/(.*)" conf="@ROOT@/own" prefix="~ann" url="\\1" localpath="@ROOT@"/>';

/** An upstream that answers with the URL and headers that it got. */
async function echo() {
  const upstream = http.createServer(({ url, headers }, res) => res.end(JSON.stringify({ url, ...headers })));
  return `http://127.0.0.1:${await listen(upstream)}`;
}
const seen = async ({ get }, url, headers) => JSON.parse((await get(url, { headers })).body);

describe('request values', () => {
  test.each([
    ['https://$r(host)$r(path)?$r(query)', '/a%2Bb/%C3%A9?x=1&y=%26', '', 'https://a.test/a%2Bb/%C3%A9?x=1&y=%26'],
    ['$r(scheme)://www.$r(host)$r(path)?$r(query)', '/a', '', 'http://www.a.test/a'],
    ['https://$r(host):8443/$r(path)', '/a', '', 'https://a.test:8443/a'],
    ['$r(path)/', '//b.test', '', '/b.test/'],
    ['/in?to=$r(path)&amp;q=$r(query)', '/a&b?c=1&d', '', '/in?to=%2Fa%26b&q=c%3D1%26d'],
    ['/$h(X)', '/', '/b.test/\\?#', '/%2Fb.test%2F%5C%3F%23'],
    ['/$h(X)/b.test', '/', '', '/b.test'],
    ['$h(X)', '/', 'https://b.test', 'https%3A%2F%2Fb.test'],
    ['https://a.test$h(X)', '/', '.b.test', 'https://a.test/.b.test'],
    ['https://a.test$h(X)$r(path).html', '/p', '.b.test', 'https://a.test/.b.test/p.html'],
    ['https://$h(X).a.test/', '/', 'fr', 'https://fr.a.test/'],
    ['https://$h(X).a.test/', '/', 'b.test/', undefined],
    ['https://$h(X)$r(path)', '/b.test', '', undefined],
    ['https:$r(path)', '/b.test', '', undefined],
    ['$h(X)://a.test/', '/', 'javascript', undefined],
    ['/a/$h(X)/b', '/', '..', undefined],
    ['/$h(constructor)$h(X)', '/', '$r(id)', '/%24r%28id%29'],
    ['/u/$r(user)', '/', '', '/u/zo%C3%AB%20%3Cx%3E'],
  ])('a redirect to %s, for %s with X: %s', async (dest, url, x, location) => {
    const { get } = await serve(`<login/><redirect suburl=".*" dest="${dest}"/>`);
    expect((await get(url, { headers: { host: 'a.test:81', x } })).headers.location).toBe(location);
  });

  test('each request has an id of its own, which the error log repeats', async () => {
    const { get, logs } = await serve('<outputfilter header="X-Id" dest="$r(id)" always="true"/><crash/>');
    const ids = [(await get('/')).headers['x-id'], (await get('/')).headers['x-id']];
    expect(new Set(ids).size).toBe(2);
    expect(logs.map(({ id }) => id)).toEqual(ids);
  });

  test('a value adds no attribute to a cookie, and an empty one no header', async () => {
    const { get } = await serve(
      '<count/><outputfilter header="Set-Cookie" dest="a=$h(X); Secure"/><outputfilter header="Y" dest="$h(Y)"/>',
    );
    const { headers } = await get('/', { headers: { x: '1; Domain=b.test' } });
    expect([headers['set-cookie']].flat()).toEqual(['a=1%3B%20Domain=b.test; Secure']);
    expect(headers).not.toHaveProperty('y');
  });

  test("they reach an upstream's path and query, and a rewrite's query", async () => {
    const server = await serve(`<rewrite regexp="old" url="new?from=$r(address)" continue="true"/>
      <revproxy suburl=".*" dest="${await echo()}/v1$r(path)?$r(query)"/>`);
    expect((await seen(server, '/old')).url).toBe('/v1/new?from=127.0.0.1');
  });

  test("$r(path) may follow an upstream's port", async () => {
    const server = await serve(`<revproxy suburl=".*" dest="${await echo()}$r(path)?$r(query)"/>`);
    expect((await seen(server, '/a%2Bb?c')).url).toBe('/a%2Bb?c');
  });

  test('they choose no file', async () => {
    const files = { 'a.test': 'secret', '$r(host)': 'literal' };
    for (const rule of ['<static regexp="" dest="@ROOT@/$r(host)"/>', '<rewrite regexp="" url="$r(host)"/>']) {
      const server = await serve(`${rule}<static dir="@ROOT@"/>`, files);
      expect((await server.get('http://a.test/')).body).toBe('literal');
      expect(warnings(server)).toContain('plain text');
    }
  });

  test.each(['$h(X)', '$r(host):3000', '\\1$h(X)', 'a$r(user).test'])('%s is no upstream', async (host) => {
    await expect(serve(`<revproxy suburl="(.*)" dest="http://${host}/"/>`)).rejects.toThrow(/host/);
  });

  test.each([
    ['$r(scheme) $r(host) $r(path) $r(query) $h(Host)', true],
    ['$r(address)', false],
    ['$r(id)', false],
    ['$r(user)', false],
    ['$h(Absent)', false],
  ])('a cache shares what was made from %s: %s', async (dest, shared) => {
    const { get } = await serve(`<cache ttl="60"><count/><outputfilter header="X" dest="${dest}"/></cache>`);
    const first = await get('/');
    expect(first.body === (await get('/')).body).toBe(shared);
  });

  test("a user's file reads no secret", async () => {
    const own = '<redirect suburl="" dest="/?$h(Cookie),$h(authorization),$h(X-Token),$r(user),$h(User-Agent)"/>';
    const { get } = await serve(`<login/>${USER}`, { own });
    const headers = { cookie: 'a=1', authorization: 'Bearer b', 'x-token': 'c', 'user-agent': 'probe' };
    expect((await get('/~ann/', { headers })).headers.location).toBe(
      '/?$h(Cookie),$h(authorization),$h(X-Token),$r(user),probe',
    );
  });

  test("a user's cookie takes no value, which could name a Domain", async () => {
    const own = '<redirect suburl=".*" dest="/"/><outputfilter header="Set-Cookie" dest="a=1; $r(query)"/>';
    const server = await serve(USER, { own });
    expect((await server.get('/~ann/?Domain=a.test')).headers).not.toHaveProperty('set-cookie');
    expect(warnings(server)).toContain('can only set cookies');
  });
});

describe('<respond>', () => {
  test.each([
    ['text/plain', `<a>"'\\`],
    ['text/html', '&#60;a&#62;&#34;&#39;\\'],
    ['image/svg+xml', '&#60;a&#62;&#34;&#39;\\'],
    ['application/ld+json', '\\u003ca>\\u0022\\u0027\\u005c'],
    ['text/javascript', '\\u003ca>\\u0022\\u0027\\u005c'],
  ])('escapes for %s', async (type, escaped) => {
    const { get } = await serve(`<respond type="${type}"><![CDATA[<b>\n\\1 $h(X)]]></respond>`);
    expect((await get('/', { headers: { x: `<a>"'\\` } })).body).toBe(`<b>\n\\1 ${escaped}`);
  });

  test('takes groups, any method and any query', async () => {
    const { get } = await serve('<login/><respond suburl="hi/([^?]*)" type="text/html">\\1, $r(user)</respond>');
    expect(await get('/hi/%3Cb?x', { method: 'DELETE' })).toMatchObject({
      status: 200,
      body: '&#60;b, zoë &#60;x&#62;',
      headers: { 'content-type': 'text/html; charset=utf-8' },
    });
    expect((await get('/other')).status).toBe(404);
  });
});

describe('<requestheader>', () => {
  const set = (header, dest) => `<requestheader header="${header}" dest="${dest}"/>`;
  const remove = (header) => `<requestheader header="${header}" remove="true"/>`;

  test("overrides the client's headers and the proxy's", async () => {
    const rules = set('X-Real-IP', '$r(address)') + set('Host', 'app.test') + set('X-Forwarded-Proto', 'https');
    const gone = ['x-forwarded-for', 'via', 'cookie', 'x-role'];
    const server = await serve(`${rules}${gone.map(remove).join('')}<revproxy to="${await echo()}"/>`);
    const sent = { 'x-real-ip': '192.0.2.1', connection: 'x-real-ip', cookie: 'a', x_role: 'admin' };
    const headers = await seen(server, '/', sent);
    expect(headers).toMatchObject({ 'x-real-ip': '127.0.0.1', host: 'app.test', 'x-forwarded-proto': 'https' });
    expect([...gone, 'x_role'].filter((name) => name in headers)).toEqual([]);
  });

  test('ends with its site', async () => {
    const server = await serve(`<site path="a">${set('X-Real-IP', 'x')}</site><revproxy to="${await echo()}"/>`);
    expect(await seen(server, '/a/', { 'x-real-ip': '192.0.2.1' })).not.toHaveProperty('x-real-ip');
  });

  test.each([
    [`${remove('X-User')}<site path=""><vouch/></site>`, 'ann'],
    [`<vouch/>${remove('X-User')}`, undefined],
  ])('the later step decides in %s', async (rules, user) => {
    const server = await serve(`${rules}<revproxy to="${await echo()}"/>`);
    expect((await seen(server, '/', { 'x-user': 'forged' }))['x-user']).toBe(user);
  });

  test.each([
    ['<cgi root="run" dir="@ROOT@"/>', '/run/script'],
    ['<app module="@ROOT@/fetch.mjs"/>', '/'],
    ['<app module="@ROOT@/node.mjs" interface="node"/>', '/'],
  ])('reaches %s', async (gateway, url) => {
    const { get } = await serve(set('X_Ip', '$r(address)') + set('Host', 'app.test') + gateway, {
      script: { mode: 0o755, text: '#!/bin/sh\nprintf "Content-Type: text/plain\\n\\n$HTTP_X_IP $HTTP_HOST"\n' },
      'fetch.mjs': "export default ({ headers }) => new Response(headers.get('x_ip') + ' ' + headers.get('host'))",
      'node.mjs': "export default ({ headers }, res) => void res.end(headers.x_ip + ' ' + headers.host)",
    });
    expect((await get(url, { headers: { 'x-ip': 'forged' } })).body).toBe('127.0.0.1 app.test');
  });

  test.each([
    [set('X-Real-IP', '$r(address)') + set('X-Id', '$r(id)') + remove('Cookie'), true],
    [set('X-Session', '$h(Cookie)') + remove('Cookie'), false],
    [`<if><ip value="192.0.2.1"/><then>${set('X-Staff', '1')}</then></if>${remove('Cookie')}`, false],
  ])('after %s, two clients share a response: %s', async (rules, shared) => {
    const { get } = await serve(`${rules}<cache ttl="60"><count/></cache>`);
    const ask = async (n) => (await get('/', { remoteAddress: `192.0.2.${n}`, headers: { cookie: `a=${n}` } })).body;
    const first = await ask(1);
    expect((await ask(2)) === first).toBe(shared);
    expect(await ask(1)).toBe(first);
  });
});

describe('filters', () => {
  test.each([
    ['code="2.."', true],
    ['code="404|410"', false],
    ['type="Application/LD+json"', true],
    ['type="text/html, application/*"', true],
    ['type=".*json"', true],
    ['type="application/(xml|pdf)"', false],
    ['code="404" type="application/*"', false],
  ])('<iffound %s> holds: %s', async (attributes, holds) => {
    const { get } = await serve(`<respond type="application/ld+json; a=b"/>
      <iffound ${attributes}><outputfilter header="X" dest="1"/></iffound>`);
    expect('x' in (await get('/')).headers).toBe(holds);
  });

  test.each([
    ['5..', 200],
    ['2..', 403],
  ])("a refusal under <iffound code=%j> gives an index's folder %i", async (code, status) => {
    const rule = `<if><path regexp=".*\\.html"/><then><iffound code="${code}"><forbidden/></iffound></then></if>`;
    const { get } = await serve(`<static dir="@ROOT@/www"/>${rule}`, { 'www/index.html': 'home' });
    expect((await get('/')).status).toBe(status);
  });

  test('remove takes a header away, or the values that match', async () => {
    const add = (dest) => `<outputfilter header="Set-Cookie" dest="${dest}" replace="false"/>`;
    const { listen } = await serve(`<respond/>${add('a=1')}${add('b=2')}
      <outputfilter header="Set-Cookie" regexp="^a=" remove="true"/>
      <outputfilter header="X-Content-Type-Options" remove="true"/>`);
    const { headers } = await send(await listen(), '/');
    expect(headers['set-cookie']).toEqual(['b=2']);
    expect(headers).not.toHaveProperty('x-content-type-options');
  });

  test.each(['<drop/>', '<count/><drop/>'])('%s sends nothing', async (host) => {
    const { socket, closed } = await connect(await (await serve(host)).listen());
    socket.write('GET / HTTP/1.1\r\nHost: a.test\r\n\r\n');
    expect(await closed).toBe('');
  });
});

describe('mistakes', () => {
  const to = (dest) => `<redirect suburl="(.*)" dest="${dest}"/>`;

  test.each([
    [to('/news/$1'), 'Write \\\\1.'],
    [to('/{re.name.1}'), 'Write \\\\1.'],
    [to('https://$host/'), '$r(host)'],
    [to('https://%{HTTP_HOST}/'), '$h(host)'],
    [to('https://a.test{uri}'), '$r(path)?$r(query)'],
    [to('/a$is_args$args'), '?$r(query)'],
    [to('/a$r(query)'), '?$r(query)'],
    [to('/$r(adress)'), 'address'],
    [to('/$r(host'), 'closing parenthesis'],
    [to('$h(Referer)'), 'relative path'],
    ['<requestheader header="X" dest="$http_user_agent"/><count/>', '$h(user-agent)'],
    ['<respond>{remote_host}</respond>', '$r(address)'],
    ['<respond status="444"/>', '<drop/>'],
    ['<respond status="301">https://a.test/</respond>', '<redirect'],
    ['<count/><outputfilter header="X" dest="" replace="true"/>', 'remove='],
    ['<count/><outputfilter header="-Server" dest="x"/>', 'remove='],
    ['<ifnotfound code="4xx"><count/></ifnotfound>', '4..'],
    ['<cache><requestheader header="X" dest="$r(address)"/><count/></cache>', 'before the <cache>'],
  ])('%s gets a warning with %s', async (host, hint) => {
    expect(warnings(await serve(host))).toContain(hint);
  });

  test.each([
    '<respond>It costs $1: {"a": {}} /finger?resource={uri}</respond>',
    '<count/><outputfilter header="X" regexp="; Secure" dest=""/>',
    to('/odata/$metadata'),
  ])('%s gets none', async (host) => {
    expect((await serve(host)).logs).toEqual([]);
  });

  test.each([
    ['<respond><h1>Hi</h1></respond>', 'CDATA'],
    ['<respond type="json"/>', 'application/json'],
    ['<respond status="204">x</respond>', 'has no text'],
    ['<respond suburl="a">\\1</respond>', 'no group'],
    ['<requestheader header="X"/>', 'remove="true"'],
    ['<requestheader header="X" dest="1" remove="true"/>', 'not both'],
    ['<requestheader header="Upgrade" dest="websocket"/>', 'WebSockets'],
    ['<requestheader header="Content-Length" dest="0"/>', 'frames the request'],
    ['<requestheader header="Host" remove="true"/>', 'keephost'],
    ['<outputfilter header="X-*" remove="true"/>', 'wildcard'],
    ['<iffound code="2xx"/>', '4..'],
    ['<iffound code="200 404"/>', '404|410'],
    ['<iffound type="html"/>', 'text/html'],
  ])('%s is refused with %s', async (host, hint) => {
    await expect(serve(host)).rejects.toThrow(hint);
  });
});
