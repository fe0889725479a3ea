import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { continueWith } from 'ozoned';
import { vouchHeaders } from 'ozoned/toolkit';
import { describe, expect, test } from 'vitest';
import { listen } from '../support/client.js';
import { site } from '../support/site.js';
import { cached, counting, OFFICE, PUBLIC, withHeaders } from './cachemod-site.js';

const urlOf = async (handler) => `http://127.0.0.1:${await listen(http.createServer(handler))}`;
const echo = () =>
  urlOf(async (req, res) => {
    await req.toArray();
    res.end(JSON.stringify({ headers: req.headers, trailers: req.trailers }));
  });

describe('a cache', () => {
  const vouching = { handle: (request) => continueWith(vouchHeaders(request, { 'x-user': request.remoteAddress })) };

  test.each(['copy="X-Email"', ''])('shares only public responses after <authrequest %s>', async (copy) => {
    const to = await urlOf((req, res) => res.writeHead(200, { 'x-email': req.headers['x-key'] }).end());
    const { bodies } = await counting({
      host: `<site path=""><authrequest to="${to}" ${copy}/></site>${cached()}`,
      make: ({ path }) => (path === '/public' ? { headers: PUBLIC } : {}),
    });
    const both = (url) => ['ann', 'bob'].map((key) => ({ url, headers: { 'x-key': key } }));
    expect(await bodies(...both('/'), ...both('/public'))).toBe('1 2 3 3');
  });

  test.each([
    ['admits a client without a name', { authenticate: (request) => continueWith(request) }],
    ['vouches for a header', vouching],
  ])('neither stores nor serves a response after a step that %s', async (_, step) => {
    const host = `<if><ip value="${OFFICE.remoteAddress}"/><then><s1/></then></if>${cached()}`;
    const { bodies } = await counting({ steps: [step], host });
    expect(await bodies(OFFICE, '/', OFFICE, '/')).toBe('1 2 3 2');
  });

  test('does not give a vouched variant to a client that sends the header itself', async () => {
    const make = () => ({ headers: { vary: 'x-user' } });
    const { bodies } = await counting({ steps: [vouching], host: cached('<s1/><s0/>'), make });
    const claim = withHeaders({ 'x-user': OFFICE.remoteAddress });
    expect(await bodies({ ...claim, ...OFFICE }, claim)).toBe('1 2');
  });

  const french = { 'accept-language': 'fr' };
  test.each([
    ['accept-language', withHeaders({ ...french, connection: 'close , Accept-Language' }), withHeaders(french)],
    ['accept-language', withHeaders({ accept_language: 'fr' }), {}],
    ['accept-language', withHeaders({ 'accept.language': 'fr' }), {}],
    ['x-forwarded-for', OFFICE, {}],
    ['x-real-ip', OFFICE, {}],
    ['forwarded', OFFICE, {}],
  ])('with Vary: %s keeps %j apart from %j', async (vary, first, second) => {
    let calls = 0;
    const to = await urlOf((_, res) => res.writeHead(200, { vary }).end(String(++calls)));
    const { bodies } = await counting({ host: cached(`<revproxy to="${to}"/>`) });
    expect(await bodies(first, second, first, second)).toBe('1 2 1 2');
  });
});

describe('a copied header', () => {
  const COPIED = ['remote-user', 'x-forwarded-user', 'x_team', 'x-absent'];
  const spellings = (names) => names.flatMap((name) => [...'-_.~'].map((mark) => name.replace(/[-_]/g, mark)));
  const forged = (names) => Object.fromEntries(spellings(names).map((name) => [name, 'FORGED']));

  async function guarded(step, copy = COPIED.join(' ')) {
    const asked = [];
    const to = await urlOf((req, res) => {
      asked.push(req.headers);
      res
        .writeHead(200, { 'remote-user': 'one', 'x-forwarded-user': 'two', x_team: 'three', 'x-real-ip': 'four' })
        .end();
    });
    const server = await site({
      loads: ['revproxy', 'appmod', 'cgimod'],
      files: {
        'fetch.mjs': 'export default (request) => Response.json([...request.headers]);',
        'node.mjs': 'export default (req, res) => res.end(JSON.stringify([req.headers, req.rawHeaders]));',
        script: '#!/bin/sh\nprintf "Content-Type: text/plain\\n\\n"; export -p',
      },
      host: `<site path=""><authrequest to="${to}" copy="${copy}"/></site>${step.replace('ECHO', await echo())}`,
    });
    fs.chmodSync(`${server.root}/script`, 0o755);
    return { ...server, asked };
  }

  test.each([
    '<revproxy to="ECHO"/>',
    '<app module="@ROOT@/fetch.mjs"/>',
    '<app module="@ROOT@/node.mjs" interface="node"/>',
    '<cgi program="@ROOT@/script"/>',
  ])('reaches %s, and no look-alike does', async (step) => {
    const { get, asked } = await guarded(step);
    const { body } = await get('/', { headers: { ...forged(COPIED), connection: COPIED.join() } });
    for (const value of [/remote.user\W+one/i, /x.forwarded.user\W+two/i, /x_team\W+three/i])
      expect(body).toMatch(value);
    expect(body + JSON.stringify(asked)).not.toMatch('FORGED');
  });

  test("may be one of the proxy's own, which a client cannot spell its way to", async () => {
    const { get, asked } = await guarded('<revproxy to="ECHO"/>', 'X-Real-IP');
    const { body } = await get('/', { headers: forged(['x-real-ip', 'x-forwarded-for', 'x-forwarded-user']) });
    expect(JSON.parse(body).headers).toMatchObject({ 'x-real-ip': 'four', 'x-forwarded-for': '127.0.0.1' });
    expect(body).not.toMatch('FORGED');
    await get('/', { headers: forged(['x-original-uri']) });
    expect(JSON.stringify(asked)).not.toMatch('FORGED');
  });

  test('cannot be sent as a trailer', async () => {
    const port = await (await guarded('<revproxy to="ECHO"/>')).listen();
    const request = http.request({ host: '127.0.0.1', port, method: 'POST', agent: false, headers: { 'x-key': 'a' } });
    request.write('data');
    request.addTrailers({ ...forged([...COPIED, 'x-forwarded-for', 'x-key', 'authorization']), 'x-checksum': '1' });
    const [response] = await once(request.end(), 'response');
    expect(JSON.parse(Buffer.concat(await response.toArray())).trailers).toEqual({ 'x-checksum': '1' });
  });

  test.each([
    ['Remote-*', /takes no wildcards/],
    ['Proxy-Authorization', /no upstream will get it/],
  ])('named %s draws a warning', async (copy, message) => {
    const { logs } = await guarded('<revproxy to="ECHO"/>', copy);
    expect(JSON.stringify(logs)).toMatch(message);
  });
});
