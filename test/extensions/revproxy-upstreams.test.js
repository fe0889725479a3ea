import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import { describe, expect, onTestFinished, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { freePort, listen } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';
import { logLines } from './gateways.js';

const loads = ['revproxy', 'statusmod'];
const urlOf = async (handler) => `http://127.0.0.1:${await listen(http.createServer(handler))}`;
const named = (name) => urlOf(async (req, res) => res.end(name + Buffer.concat(await req.toArray())));
const closedUrl = async () => `http://127.0.0.1:${await freePort()}`;
const over = (urls, attributes = '') =>
  site({ loads, host: `<metrics path="m"/><revproxy to="${urls.join(' ')}" ${attributes}/>` });

async function bodies(count, get) {
  const all = [];
  for (let index = 0; index < count; index++) all.push((await get(index)).body);
  return all.join('');
}

describe('balancing', () => {
  test('goes round by default', async () => {
    const { get } = await over([await named('a'), await named('b')]);
    expect(await bodies(4, () => get('/'))).toBe('abab');
  });

  test('by least connections avoids a busy upstream', async () => {
    let held;
    const { get } = await over(
      [await urlOf((_, res) => (held = res)), await named('b')],
      'balance="least-connections"',
    );
    const slow = get('/');
    await eventually(() => expect(held).toBeDefined());
    expect(await bodies(4, () => get('/'))).toBe('bbbb');
    held.end();
    await slow;
  });

  test('by client keeps each address on one upstream, and uses them all', async () => {
    const { get } = await over([await named('a'), await named('b')], 'balance="client-hash"');
    const round = () => bodies(40, (index) => get('/', { remoteAddress: `10.0.0.${index}` }));
    const first = await round();
    expect([await round(), new Set(first).size]).toEqual([first, 2]);
  });
});

describe('weights', () => {
  test.each(['round-robin', 'least-connections'])('spread the turns under %s', async (balance) => {
    const { get } = await over([await named('a'), await named('b')], `weights="2, 1" balance="${balance}"`);
    expect(await bodies(6, () => get('/'))).toBe('abaaba');
  });

  test('divide the open requests under least-connections', async () => {
    const held = [];
    const holding = (name) => urlOf((_, res) => held.push({ name, res }));
    const { get } = await over([await holding('a'), await holding('b')], 'weights="3 1" balance="least-connections"');
    const all = Promise.all(Array.from({ length: 8 }, () => get('/')));
    await eventually(() => expect(held).toHaveLength(8));
    for (const { name, res } of held) res.end(name);
    expect(
      (await all)
        .map(({ body }) => body)
        .sort()
        .join(''),
    ).toBe('aaaaaabb');
  });

  test('divide the clients under client-hash', async () => {
    const { get } = await over([await named('a'), await named('b')], 'weights="4 1" balance="client-hash"');
    const all = await bodies(250, (index) => get('/', { remoteAddress: `10.0.0.${index}` }));
    // 50 are expected, with a standard deviation of 6.3.
    expect(all.replaceAll('a', '').length).toSatisfy((count) => count > 15 && count < 90);
  });
});

test.each(['localhost', '127.0.0.1', ''])('to="%s:PORT" is plain HTTP, for <authrequest> too', async (name) => {
  const seen = [];
  const to = `${name}:${await listen(http.createServer((req, res) => res.end(String(seen.push(req.url)))))}`;
  const { get } = await site({ loads, host: `<authrequest to="${to}/verify"/><revproxy to="${to}"/>` });
  expect([(await get('/a')).status, seen]).toEqual([200, ['/verify', '/a']]);
});

describe.each([
  ['GET', 'http'],
  ['DELETE', 'http'],
  ['GET', 'h2c'],
])('a %s over %s', (method, scheme) => {
  const urlFor = async (handler) =>
    `${scheme}://127.0.0.1:${await listen((scheme === 'h2c' ? http2 : http).createServer(handler))}`;

  test('to a dead upstream is logged in one line', async () => {
    const dead = `${scheme}://127.0.0.1:${await freePort()}`;
    const { get, logs } = await over([dead]);
    expect((await get('/', { method })).status).toBe(502);
    expect(logLines(logs)).toEqual([expect.stringContaining(`the upstream ${dead} is down: connect ECONNREFUSED`)]);
  });

  test('that outlasts the timeout is not sent again, and leaves no upstream out', async () => {
    let polls = 0;
    const urls = [await urlFor(() => polls++), await urlFor(() => polls++)];
    const { get, logs } = await over(urls, 'timeout="0.5s"');
    expect([(await get('/', { method })).status, polls]).toEqual([504, 1]);
    const line = `the upstream ${urls[0]} failed: it was silent for 0.5 s, the limit that "timeout" sets`;
    expect(logLines(logs)).toEqual([expect.stringContaining(line)]);
    expect((await get('/m')).body).not.toMatch(/ozoned_upstream_up\{.*\} 0/);
  });

  test.each([
    ['stalls', () => {}, 'it was silent for 0.5 s'],
    ['is cut off', (res) => res.destroy(new Error('cut')), ''],
  ])('whose response %s is logged in one line', async (_, then, why) => {
    let response;
    const url = await urlFor((_, res) => {
      response = res;
      res.write('a');
    });
    const { listen: start, logs } = await over([url], 'timeout="0.5s"');
    const [reply] = await once(http.request(`http://127.0.0.1:${await start()}`, { method }).end(), 'response');
    then(response);
    await expect(reply.toArray()).rejects.toThrow();
    expect(logLines(logs)).toEqual([expect.stringContaining(`${url} did not finish its response: ${why}`)]);
  });

  test('goes to the next upstream if the first crashes on it', async () => {
    const crashing = await urlFor((req) => (req.stream?.session ?? req.socket).destroy());
    const { get } = await over([crashing, await urlFor((_, res) => res.end('b'))]);
    expect((await get('/', { method })).body).toBe('b');
  });
});

test.each(['0', '1h'])('timeout="%s" outlasts <servertimeout>, for its own tag alone', async (timeout) => {
  const held = [];
  const to = await urlOf((_, res) => held.push(res));
  const host = `<site path="poll"><revproxy to="${to}" timeout="${timeout}"/></site><revproxy to="${to}"/>`;
  const { get, logs } = await site({ loads, host, server: '<servertimeout>0.2</servertimeout>' });
  const poll = get('/poll/', { method: 'POST' });
  await eventually(() => expect(held).toHaveLength(1));
  expect((await get('/', { method: 'POST' })).status).toBe(504);
  held[0].end('news');
  expect([(await poll).body, logLines(logs)]).toEqual(['news', [expect.stringContaining('<servertimeout>')]]);
});

describe('failover', () => {
  test.each(
    ['GET', 'DELETE'].flatMap((method) => [
      [method, 'not HTTP\r\n\r\n', /Expected HTTP/],
      [method, 'HTTP/1.1 200 OK\r\nbad name: 1\r\n\r\n', /header/],
      [method, 'HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nab', /Content-Length/],
    ]),
  )('does not follow a %s that is answered with %j', async (method, text, why) => {
    const { get, logs } = await over([await urlOf((req) => req.socket.end(text)), await named('b')]);
    expect([(await get('/', { method })).status, logLines(logs)]).toEqual([502, [expect.stringMatching(why)]]);
    expect((await get('/m')).body).not.toMatch(/ozoned_upstream_up\{.*\} 0/);
  });

  test('takes a request that was never sent to the next upstream, and leaves the first out', async () => {
    const dead = await closedUrl();
    const { get, logs } = await over([dead, await named('b')]);
    const large = 'x'.repeat(200_000);
    expect((await get('/', { method: 'POST', body: large })).body).toBe(`b${large}`);
    expect(await bodies(3, () => get('/'))).toBe('bbb');
    expect(logs).toMatchObject([{ level: 'warn', msg: expect.stringContaining(`${dead} is down`) }]);
    expect((await get('/m')).body).toContain(`ozoned_upstream_up{upstream="${dead}"} 0`);
  });

  test.each([
    ['GET', undefined, 200],
    ['PUT', 'short', 200],
    ['PUT', 'x'.repeat(100_000), 502],
    ['POST', undefined, 502],
    ['POST', 'short', 502],
  ])('after a %s was sent (case %#) gives the right status', async (method, body, status) => {
    const crashing = await urlOf((req) => req.resume().on('end', () => req.socket.destroy()));
    const response = await (await over([crashing, await named('b')])).get('/', { method, body });
    expect(response).toMatchObject(status === 200 ? { body: `b${body ?? ''}` } : { status });
  });

  test('tries upstreams that are out when there is no other', async () => {
    let broken = true;
    const { get } = await over([await urlOf((req, res) => (broken ? req.socket.destroy() : res.end()))]);
    expect((await get('/')).status).toBe(502);
    broken = false;
    expect((await get('/')).status).toBe(200);
  });

  test('follows the health checks', async () => {
    let status = 503;
    const ailing = await urlOf((req, res) => res.writeHead(req.url === '/ok' ? status : 200).end('a'));
    const { get, listen: start, logs } = await over([ailing, await named('b')], 'health="/ok"');
    await start();
    await eventually(() => expect(logs.at(-1)?.msg).toMatch(/is down: its health check \/ok gave 503/));
    expect(await bodies(4, () => get('/'))).toBe('bbbb');
    status = 200;
    await eventually(async () => expect((await get('/')).body).toBe('a'));
  });
});

test.each(['GET', 'POST'])('a %s reaches a Unix socket', async (method) => {
  const { get, root } = await site({ loads, host: '<revproxy to="unix:@ROOT@/s"/>' });
  const upstream = http.createServer((req, res) => res.end(req.headers.host + req.url));
  onTestFinished(() => upstream.close());
  await once(upstream.listen(`${root}/s`), 'listening');
  expect((await get('/a', { method, headers: { host: 'a.test' } })).body).toBe('a.test/a');
});

test.each([
  ['to=""', /is empty/],
  ['to="a.test"', /not the address of an upstream/],
  ['to="3000"', /HOST:PORT/],
  ['to="http:3000"', /not the address of an upstream/],
  ['to="a.test:443"', /Write https:\/\/a.test:443/],
  ['to="a.test:99999"', /not a valid host/],
  ['to=":3000/v2"', /dest="http:\/\/localhost:3000\/v2\/\\1"/],
  ['to="a:1 b:1" weights="3"', /"weights" lists 1, but "to" lists 2/],
  ['to="a:1 b:1" weights="1 0"', /whole number from 1/],
  ['to="a:1 b:1" weights="70% 30%"', /not "70%"/],
  ['to="a:1" timeout="soon"', /such as 30s/],
  ['suburl="a" dest="http://a.test/" weights="1"', /needs "to"/],
  ['to="http://unix:/run/a.sock"', /unix:PATH/],
  ['to="http://a.test/v2"', /dest="http:\/\/a.test\/v2\/\\1"/],
  ['to="http://a:b@a.test"', /not a valid host/],
  ['to="http://a.test" suburl="a"', /cannot stand beside/],
  ['to="http://a.test" health="ok"', /must be a path/],
  ['to="https://a.test" servername="a b"', /not a host name/],
  ['suburl="a" dest="http://a.test/" strip="true"', /needs "to"/],
  ['suburl="(.*)" dest="http://a.test/\\1 http://b.test/\\1"', /to="http:\/\/a.test http:\/\/b.test"/],
  ['suburl="(.*)" dest="http://unix:/run/a.sock:/\\1"', /to="unix:\/run\/a.sock"/],
])('<revproxy %s/> is refused', async (attributes, message) => {
  expect(await refusal({ loads, host: `<revproxy ${attributes}/>` })).toMatch(message);
});

describe('<authrequest>', () => {
  async function guarded(service) {
    const app = await urlOf(async (req, res) =>
      res.end(JSON.stringify({ ...req.headers, body: String(await req.toArray()) })),
    );
    const to = typeof service === 'string' ? service : await urlOf(service);
    const host = `<site path="in"><authrequest to="${to}/verify?a" copy="Remote-User, Remote-Groups"/></site><revproxy to="${app}"/>`;
    return site({ loads, host });
  }

  test.each([
    '<app module="@ROOT@/fetch.mjs"/>',
    '<app module="@ROOT@/node.mjs" interface="node"/>',
    '<cgi program="@ROOT@/script"/>',
  ])('%s gets the vouched header after the site has ended', async (gateway) => {
    const to = await urlOf((_, res) => res.writeHead(200, { 'remote-user': 'ann' }).end());
    const { get, root } = await site({
      loads: [...loads, 'appmod', 'cgimod'],
      files: {
        'fetch.mjs': "export default (request) => new Response(request.headers.get('remote-user'));",
        'node.mjs': "export default (req, res) => res.end(req.headers['remote-user']);",
        script: '#!/bin/sh\nprintf "Content-Type: text/plain\\n\\n%s" "$HTTP_REMOTE_USER"',
      },
      host: `<site path="in"><authrequest to="${to}" copy="Remote-User"/></site>${gateway}`,
    });
    fs.chmodSync(`${root}/script`, 0o755);
    expect((await get('/in/a', { headers: { 'remote-user': 'root' } })).body).toBe('ann');
  });

  test('describes the request, and passes on only what the service vouches for', async () => {
    let asked;
    const { get, accessLog } = await guarded((req, res) => {
      asked = { method: req.method, url: req.url, ...req.headers };
      res.writeHead(200, { 'remote-user': 'ann', 'x-other': '1', 'set-cookie': 's=2' }).end('ok');
    });
    const forged = {
      'remote-user': 'root',
      'remote-groups': 'admin',
      remote_groups: 'admin',
      connection: 'remote-user',
    };
    const response = await get('/in/%61?b', { method: 'POST', body: 'data', headers: { ...forged, cookie: 's=1' } });
    expect(asked).toMatchObject({
      method: 'GET',
      url: '/verify?a',
      cookie: 's=1',
      'x-forwarded-method': 'POST',
      'x-forwarded-uri': '/in/a?b',
    });
    expect(asked).not.toHaveProperty('content-length');
    expect(JSON.parse(response.body)).toMatchObject({ 'remote-user': 'ann', body: 'data' });
    expect(response.body).not.toMatch(/admin|x-other/);
    expect([response.headers['set-cookie'], JSON.parse(accessLog[0]).user]).toEqual([['s=2'], 'ann']);
  });

  test.each([302, 401, 403])('relays the refusal %i', async (status) => {
    const { get } = await guarded((_, res) => res.writeHead(status, { location: '/login' }).end('no'));
    expect(await get('/in/')).toMatchObject({ status, body: 'no', headers: { location: '/login' } });
  });

  test('fails closed', async () => {
    for (const service of [
      await closedUrl(),
      (_, res) => res.writeHead(500).end(),
      (req) => req.socket.end('babble'),
    ]) {
      expect((await (await guarded(service)).get('/in/')).status).toBe(502);
    }
  });

  test('lets no path climb out of the one that the service judged', async () => {
    const { get } = await guarded((req, res) =>
      res.writeHead(req.headers['x-forwarded-uri'] === '/in/admin' ? 403 : 200).end(),
    );
    expect([(await get('/in/public/..%2Fadmin')).status, (await get('/in/a%2Fb')).status]).toEqual([403, 200]);
  });
});

test.each([
  ['<revproxy to="UPSTREAM"/>', '/upload?a'],
  ['<revproxy to="UPSTREAM" strip="true"/>', '/?a'],
  ['<app module="@ROOT@/node.mjs" interface="node"/>', '/?a'],
  ['<app module="@ROOT@/node.mjs" interface="node" strip="false"/>', '/upload?a'],
  ['<app module="@ROOT@/fetch.mjs" strip="false"/>', 'http://a.test/upload?a'],
  ['<cgi program="@ROOT@/script" exec="/bin/sh"/>', '/upload and no PATH_INFO'],
  ['<cgi regexp="" dir="@ROOT@" script="script" exec="/bin/sh"/>', '/upload and no PATH_INFO'],
])("a POST to a site's bare path reaches %s as %s", async (gateway, expected) => {
  const { get } = await site({
    loads: [...loads, 'appmod', 'cgimod'],
    files: {
      'fetch.mjs': 'export default (request) => new Response(request.url);',
      'node.mjs': 'export default (req, res) => res.end(req.url);',
      script: 'printf "A: b\\n\\n$SCRIPT_NAME and "; printenv PATH_INFO || printf "no PATH_INFO"',
    },
    host: `<site path="upload">${gateway.replace('UPSTREAM', await urlOf((req, res) => res.end(req.url)))}</site>`,
  });
  expect((await get('http://a.test/upload?a', { method: 'POST' })).body).toBe(expected);
});
