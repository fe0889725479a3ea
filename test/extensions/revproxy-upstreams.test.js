import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { freePort, listen } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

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

describe('failover', () => {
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
  ['to="a.test:80"', /not the address of an upstream/],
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
