import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { connect, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';
import { ask, secureSite, session } from './secure.js';

/** A site whose one step answers with what `look` makes of the request, as JSON. */
function looking(look, server, make = site) {
  const handle = async (request) => ({ kind: 'found', response: { body: JSON.stringify(await look(request)) } });
  const extensions = [{ name: 'probe', tags: { look: { create: () => ({ handle }) } } }];
  return make({ extensions, server, host: '<site path="s"><look/></site>' });
}

async function seen(look, options, url = '/s/a') {
  const { status, body } = await (await looking(look)).get(url, options);
  return status === 200 ? JSON.parse(body || 'null') : status;
}

const post = (headers) => `POST /s/ HTTP/1.1\r\nhost: a\r\n${headers}\r\n\r\n`;
const readAll = (request) => text(request.body());

describe('cookies', () => {
  test.each([
    [undefined, []],
    ['a=1; b=x%20y;c=d=e', ['a 1', 'b x y', 'c d=e']],
    ['a=1; a=2', ['a 1']],
    ['junk; a=%zz; b=', ['a %zz', 'b ']],
    ['__proto__=1; constructor=2', ['__proto__ 1', 'constructor 2']],
  ])('%s are %j', async (cookie, expected) => {
    const pairs = ({ cookies }) => Object.entries(cookies).map((pair) => pair.join(' '));
    expect(await seen(pairs, { headers: { cookie } })).toEqual(expected);
  });

  test('inherit no names', async () => {
    expect(await seen(({ cookies }) => typeof cookies.toString)).toBe('undefined');
  });

  test('are joined from the pieces that HTTP/2 sends', async () => {
    const { secure } = await looking(({ cookies }) => cookies, '', secureSite);
    expect((await ask(session(secure), '/s/', { cookie: ['a=1', 'b=2'] })).body).toBe('{"a":"1","b":"2"}');
  });
});

describe('preferences', () => {
  test.each([
    ['accept', 'accept'],
    ['accept-charset', 'acceptCharset'],
    ['accept-encoding', 'acceptEncoding'],
    ['accept-language', 'acceptLanguage'],
  ])('in %s are sorted by quality, then as written', async (header, field) => {
    const look = (request) => request[field].map(({ value, quality }) => `${value} ${quality}`);
    const headers = { [header]: 'c;q=0, *;Q=0.25,, B , a' };
    expect([await seen(look, { headers }), await seen(look)]).toEqual([['b 1', 'a 1', '* 0.25', 'c 0'], []]);
  });

  test.each([
    ['0.', 0],
    ['0.000', 0],
    ['.2', 0.2],
    ['1.', 1],
    ['7', 1],
    ['high', 1],
    ['', 1],
  ])('q=%s is %d', async (q, quality) => {
    expect(await seen(({ accept }) => accept[0].quality, { headers: { accept: `a/b;q=${q}` } })).toBe(quality);
  });

  test('keep their parameters, in which quotes protect separators', async () => {
    const headers = { accept: 'Text/HTML; Level=1; note="a,b;\\"c"; q=0.5' };
    expect(await seen(({ accept }) => accept, { headers })).toEqual([
      { value: 'text/html', parameters: { level: '1', note: 'a,b;"c' }, quality: 0.5 },
    ]);
  });
});

test('the content type and length are parsed, or absent', async () => {
  const look = ({ contentType, contentLength, hasBody }) => ({ contentType, contentLength, hasBody });
  const headers = { 'content-type': 'Text/Plain; Charset="UTF-8"' };
  const contentType = { value: 'text/plain', parameters: { charset: 'UTF-8' } };
  expect(await seen(look, { method: 'PUT', headers, body: 'é' })).toEqual({
    contentType,
    contentLength: 2,
    hasBody: true,
  });
  expect(await seen(look, { method: 'PUT', body: '' })).toEqual({ contentLength: 0, hasBody: false });
  expect(await seen(look)).toEqual({ hasBody: false });
});

describe('a copy', () => {
  test.each([
    ['b/../c d?x=é#top', { url: 'http://localhost/s/c%20d?x=%C3%A9', subPath: 'c d', params: 'x=%C3%A9' }],
    ['//t/%62', { url: 'http://localhost/t/b', subPath: 't/b', params: '' }],
    ['https://B.test/s/b??x', { url: 'https://b.test/s/b??x', subPath: 'b', params: '%3Fx=' }],
  ])('for %s is normalised and remembers the original', async (target, expected) => {
    const look = (request) => {
      const { url, subPath, params, originalPath, originalParams } = request.withUrl(target);
      return { url, subPath, params: `${params}`, was: [originalPath, `${originalParams}`, request.subUrl] };
    };
    expect(await seen(look, {}, '/s/a?o=1')).toEqual({ ...expected, was: ['/s/a', 'o=1', 'a?o=1'] });
  });

  test('cannot be given a path that is malformed or not normalised', async () => {
    expect([await seen((it) => it.withUrl('/%00')), await seen((it) => it.with({ path: '/../a' }))]).toEqual([
      400, 500,
    ]);
  });

  test('shares locals, credentials and the one reading of the body', async () => {
    const look = async (request) => {
      const copy = request.with({ method: 'PUT' });
      copy.locals.note = 1;
      copy.credentials = { user: 'ann' };
      const body = await readAll(copy);
      expect(() => request.body()).toThrow('only once');
      return [request.method, request.locals, request.credentials.user, body];
    };
    expect(await seen(look, { method: 'POST', body: 'b' })).toEqual(['POST', { note: 1 }, 'ann', 'b']);
  });
});

describe('toFetch', () => {
  test('carries the URL, method, headers and body', async () => {
    const look = async (request) => {
      const fetched = request.toFetch();
      return [fetched.url, fetched.method, fetched.headers.get('x-a'), await fetched.text()];
    };
    const options = { method: 'PUT', headers: { 'x-a': '1' }, body: 'é' };
    expect(await seen(look, options, '/s/a%20b?c')).toEqual(['http://localhost/s/a%20b?c', 'PUT', '1', 'é']);
  });

  test('leaves a body that nobody reads to a later step', async () => {
    const look = async (request) => {
      request.toFetch();
      await new Promise(setImmediate);
      return readAll(request);
    };
    expect(await seen(look, { method: 'POST', body: 'b' })).toBe('b');
  });

  test.each([
    [{ method: 'TRACE' }, 501],
    [{ headers: { host: '999.999.999.999' } }, 400],
    [{ headers: { host: '[1:2]' } }, 400],
  ])('of %j, which Fetch cannot express, gives %i and no error in the log', async (options, status) => {
    const { get, logs } = await looking((request) => request.toFetch().url);
    expect([(await get('/s/', options)).status, logs]).toEqual([status, []]);
  });
});

describe('a body', () => {
  const LIMIT = '<maxrequestbodysize>10</maxrequestbodysize>';

  test('may be as long as the limit and no longer, declared or chunked, in either protocol', async () => {
    const { port, secure } = await looking(readAll, LIMIT, secureSite);
    const client = session(secure);
    const statuses = async (body) =>
      [
        await send(port, '/s/', { method: 'POST', body }),
        await send(port, '/s/', { method: 'POST', body, headers: { 'transfer-encoding': 'chunked' } }),
        await ask(client, '/s/', { ':method': 'POST' }, body),
      ].map(({ status }) => status);
    expect(await statuses('x'.repeat(11))).toEqual([413, 413, 413]);
    expect(await statuses('x'.repeat(10))).toEqual([200, 200, 200]);
  });

  test.each([
    ['declared', post('content-length: 11')],
    ['declared with Expect', post('content-length: 11\r\nexpect: 100-continue')],
    ['chunked', `${post('transfer-encoding: chunked')}b\r\n12345678901\r\n`],
  ])('%s as too long gets 413 before it has ended', async (_, start) => {
    const peer = await connect(await (await looking(readAll, LIMIT)).listen());
    peer.socket.write(start);
    await eventually(() => expect(peer.received).toMatch(/^HTTP\/1.1 413 /));
  });

  test('is not taken from the client faster than the step reads', async () => {
    let made = 0;
    const endless = new Readable({
      read() {
        made += 1;
        this.push(Buffer.alloc(64 * 1024));
      },
    });
    const look = async (request) => {
      await once(request.body(), 'readable');
      for (let turn = 0; turn < 50; turn++) await new Promise(setImmediate);
      endless.destroy();
      return made;
    };
    expect(await seen(look, { method: 'POST', body: endless })).toBeLessThan(8);
  });

  test('is asked for with 100 Continue only by a step that reads it', async () => {
    const port = await (await looking(readAll)).listen();
    const head = post('content-length: 2\r\nexpect: 100-Continue');
    const [wanted, unwanted] = [await connect(port), await connect(port)];
    wanted.socket.write(head);
    await eventually(() => expect(wanted.received).toBe('HTTP/1.1 100 Continue\r\n\r\n'));
    wanted.socket.write('hi');
    await eventually(() => expect(wanted.received).toMatch(/200 OK.*"hi"$/s));
    unwanted.socket.write(head.replace('/s/', '/none'));
    expect(await unwanted.closed).toMatch(/^HTTP\/1.1 404 /);
  });

  test('is asked for with 100 Continue over HTTP/2 too', async () => {
    const { secure } = await looking(readAll, '', secureSite);
    const stream = session(secure).request({ ':method': 'POST', ':path': '/s/', expect: '100-continue' });
    await once(stream, 'continue');
    expect(await text(stream.end('hi'))).toBe('"hi"');
  });

  test('that stalls gets 408', async () => {
    const { get } = await looking(readAll, '<timeout>0.05</timeout>');
    expect((await get('/s/', { method: 'POST', body: new PassThrough() })).status).toBe(408);
  });

  test.each(['HTTP/1.1', 'HTTP/2'])(
    'that is cut off over %s fails its reader and aborts the signal',
    async (protocol) => {
      const events = [];
      const look = async (request) => {
        request.signal.addEventListener('abort', () => events.push('aborted'));
        const body = request.body().on('data', () => events.push('data'));
        body.on('end', () => events.push('end')).on('error', ({ status }) => events.push(status));
        await once(request.signal, 'abort');
      };
      const { port, secure } = await looking(look, '', secureSite);
      const client =
        protocol === 'HTTP/2'
          ? session(secure).request({ ':method': 'POST', ':path': '/s/' })
          : (await connect(port)).socket;
      client.write(protocol === 'HTTP/2' ? 'half' : `${post('content-length: 9')}half`);
      await eventually(() => expect(events).toEqual(['data']));
      client.on('error', () => {}).destroy(new Error('leaving'));
      await eventually(() => expect(events.toSorted()).toEqual([400, 'aborted', 'data']));
    },
  );
});
