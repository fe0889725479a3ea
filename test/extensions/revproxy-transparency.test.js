import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ask, secureSite, session } from '../http/secure.js';
import { certificate } from '../support/certificates.js';
import { connect, listen, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { seeded } from '../support/seeded.js';
import { site } from '../support/site.js';

const loads = ['revproxy', 'rewritemod', 'accesscontrol', 'authbasic', 'deflatemod'];
const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const showUrl = (req, res) => res.end(req.url);

/** `@` in `host` is the upstream's URL. */
async function proxy(handler, host = '<revproxy to="@"/>', server = '') {
  const upstream = handler instanceof net.Server ? handler : http.createServer(handler);
  const url = `http://127.0.0.1:${await listen(upstream)}`;
  return { upstream, ...(await secureSite({ loads, server, host: host.replaceAll('"@', `"${url}`) })) };
}

const open = (port, options) =>
  http.request({ host: '127.0.0.1', port, agent: false, ...options }).on('error', () => {});

describe("the client's spelling", () => {
  const SPELLINGS = ['C%2B%2B/', 'a//b', '%7e%41;%3B', 'caf%e9', '%F0%9F%98%80%2f', '[a]{b}|c', 'q?l[]=%zz&o={|}', ''];

  test.each([
    ['<revproxy to="@"/>', '/s/'],
    ['<site path="s"><revproxy to="@" strip="true"/></site>', '/'],
    ['<revproxy suburl="s/(.*)" dest="@/t/\\1"/>', '/t/'],
    ['<revproxy fullurl="http://[^/]*/s(.*)" dest="@/t\\1"/>', '/t/'],
    ['<rewrite regexp="s/(.*)" url="t/\\1"/><revproxy to="@"/>', '/t/'],
    [
      '<site path="s"><rewrite regexp="(.*)" url="t/\\1" continue="true"/><revproxy suburl="(.*)" dest="@/\\1"/></site>',
      '/t/',
    ],
  ])('arrives through %s', async (host, prefix) => {
    const { get } = await proxy(showUrl, host);
    for (const spelling of SPELLINGS) expect((await get(`/s/${spelling}`)).body).toBe(prefix + spelling);
  });

  test.each([
    ['//a', '//a'],
    ['/a?', '/a?'],
    ['/a/%2E/%2B', '/a/+'],
    ['/a\\b', '/a%5Cb'],
    ['/a/..%2Fb', '/a/..%2Fb'],
  ])('%s goes on as %s', async (sent, seen) => {
    expect((await (await proxy(showUrl)).get(sent)).body).toBe(seen);
  });

  /** How upstreams route: by the decoded and cleaned path, or by that of a WHATWG URL. */
  function readings(target) {
    const clean = (path) =>
      new URL(
        `http://a/${path
          .replace(/[?#\\]/g, '_')
          .replace(/\/+/g, '/')
          .slice(1)}`,
      ).pathname;
    const decode = (path) =>
      path.replace(/%([0-7][0-9a-f])/gi, (text, hex) => (hex === '25' ? text : decodeURIComponent(text)));
    const parsed = URL.canParse(target, 'http://a') ? [new URL(target, 'http://a').pathname] : [];
    return [target.split('?')[0], ...parsed].map((path) => clean(decode(path)));
  }

  test.each([
    `<site path="admin">${LOGIN}</site><revproxy to="@"/>`,
    '<if><path regexp="admin/.*"/><then><forbidden/></then></if><revproxy suburl="(.*)" dest="@/\\1"/>',
    '<if><not><path regexp="admin/.*"/></not><then><revproxy to="@"/></then></if>',
    '<site path="open"><revproxy to="@"/></site>',
    '<revproxy suburl="(open/.*)" dest="@/\\1"/>',
    '<revproxy suburl="(.*)" dest="@/open/\\1"/>',
    '<rewrite regexp="(.*)" url="open/\\1" continue="true"/><site path="open"><revproxy to="@"/></site>',
  ])('never reaches /admin/ past %s', async (host) => {
    const { get } = await proxy(showUrl, host);
    const name = fc.constantFrom(
      'admin',
      'admin',
      '%61dmin',
      'open',
      'open',
      'x',
      '..',
      '%2e%2E',
      '.%2e',
      '.',
      '',
      '%ff',
      '%252F',
    );
    const gap = fc.constantFrom('/', '/', '/', '//', '%2F', '%2f', '\\', '%5C', '?');
    const targets = fc
      .array(fc.tuple(name, gap), { minLength: 1, maxLength: 4, size: 'max' })
      .map((parts) => `/${parts.flat().join('')}y`);
    let passed = 0;
    const property = fc.asyncProperty(targets, async (target) => {
      const { status, body } = await get(target);
      if (status !== 200) return;
      passed += 1;
      expect(
        readings(body).filter((path) => path.startsWith('/admin/')),
        body,
      ).toEqual([]);
    });
    const examples = ['/admin%2Fy', '//x/admin/y', '/open/..%2Fadmin/y', '/..%2Fadmin/y', '/open/y'].map((one) => [
      one,
    ]);
    await fc.assert(property, { ...seeded(300), examples });
    expect(passed).toBeGreaterThan(0);
  });
});

describe('headers', () => {
  const bytes = 'caf\xc3\xa9 \xe9';

  test.each(['GET', 'POST'])('of a %s keep their bytes, though the body comes later', async (method) => {
    const { port, upstream } = await proxy();
    const request = open(port, { method, headers: { 'x-text': bytes, via: '1.0 edge' } }).end(
      method === 'POST' ? Buffer.from('a') : undefined,
    );
    const [req, res] = await once(upstream, 'request');
    expect(req.headers).toMatchObject({ 'x-text': bytes, via: '1.0 edge, 1.1 ozoned' });
    res.socket.write(`HTTP/1.1 200 OK\r\nx-text: ${bytes}\r\ncontent-length: 1\r\n\r\n`, 'latin1');
    expect((await once(request, 'response'))[0].headers['x-text']).toBe(bytes);
    res.socket.end('a');
  });

  test('keep their bytes in a realm', async () => {
    const { port } = await proxy(showUrl, LOGIN.replace('"r"', '"é"'));
    expect((await send(port, '/')).headers['www-authenticate']).toContain('"\xc3\xa9"');
  });

  test.each(['GET', 'POST'])('of 60 KiB are accepted in the answer to a %s', async (method) => {
    const { get } = await proxy((_, res) => res.writeHead(200, { 'x-long': 'a'.repeat(60 * 1024) }).end());
    expect((await get('/', { method })).headers['x-long']).toHaveLength(60 * 1024);
  });

  test.each([
    [undefined, 200],
    ['W/"a"', 200],
    ['"a"', 206],
  ])('with the ETag %s, a range gets %i', async (etag, status) => {
    const { get } = await proxy((_, res) =>
      res.writeHead(200, { ...(etag && { etag }), 'content-length': 4 }).end('abcd'),
    );
    const response = await get('/', { headers: { range: 'bytes=1-2' } });
    expect([response.status, response.headers['accept-ranges']]).toEqual([
      status,
      status === 206 ? 'bytes' : undefined,
    ]);
  });

  test('name the ETag that the upstream knows, where <deflate> changed it', async () => {
    const versioned = ({ headers }, res) => {
      const status =
        headers['if-none-match'] === '"v-1"' ? 304 : (headers['if-match'] ?? '"v-1"') === '"v-1"' ? 200 : 412;
      res.writeHead(status, { etag: '"v-1"' }).end('text');
    };
    const { get } = await proxy(
      versioned,
      '<site path="z"><revproxy to="@"/><deflate compress="allbut"/></site><revproxy to="@"/>',
    );
    const { etag } = (await get('/z/', { headers: { 'accept-encoding': 'gzip' } })).headers;
    const put = async (url) => (await get(url, { method: 'PUT', headers: { 'if-match': etag } })).status;
    expect([etag, await put('/z/'), await put('/')]).toEqual(['"v-1-gzip"', 200, 412]);
    expect(await get('/z/', { headers: { 'if-none-match': etag } })).toMatchObject({ status: 304, headers: { etag } });
  });
});

describe('an upload', () => {
  test.each([
    ['HTTP/1.1 413 Too Large\r\ncontent-length: 2\r\n\r\nno'],
    ['HTTP/1.1 413 Too Large\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n2\r\nno\r\n0\r\n\r\n'],
    ['HTTP/1.0 413 Too Large\r\n\r\nno'],
  ])('gets the early answer %j of an upstream that hangs up', async (answer) => {
    const hangingUp = net.createServer((socket) =>
      socket.on('error', () => {}).once('data', () => socket.pause().write(answer, () => socket.destroy())),
    );
    const { get } = await proxy(hangingUp);
    for (let round = 0; round < 10; round++) {
      expect(await get('/', { method: 'POST', body: Buffer.alloc(4e6) })).toMatchObject({ status: 413, body: 'no' });
    }
  });

  test('is not asked for if the upstream refuses its Expect, and is once it agrees', async () => {
    const { port, upstream } = await proxy(async (req, res) => res.end(String(await req.toArray())));
    upstream.on('checkContinue', (req, res) => {
      if (req.url === '/no') return res.writeHead(401).end();
      res.writeContinue();
      upstream.emit('request', req, res);
    });
    const seen = [];
    for (const path of ['/no', '/yes']) {
      const request = open(port, { path, method: 'PUT', headers: { expect: '100-continue', 'content-length': 2 } });
      request.on('continue', () => seen.push('continue') && request.end('hi'));
      const [response] = await once(request, 'response');
      seen.push(response.statusCode, String(await response.toArray()));
    }
    expect(seen).toEqual([401, '', 'continue', 200, 'hi']);
  });
});

describe.each(['GET', 'POST'])('around the answer to a %s', (method) => {
  const link = '</a.css>; rel=preload, </b.js>; rel="modulepreload next"';
  const hinting = (req) =>
    req.socket.write(
      `HTTP/1.1 103 Early Hints\r\nlink: ${link}\r\n\r\nHTTP/1.1 200 OK\r\ntrailer: x-sum\r\ntransfer-encoding: chunked\r\nconnection: close\r\n\r\n1\r\na\r\n0\r\nx-sum: 7\r\n\r\n`,
    );

  test('103 and trailers reach an HTTP/1.1 client', async () => {
    const request = open((await proxy(hinting)).port, { method }).end();
    const [[hint], [response]] = await Promise.all([once(request, 'information'), once(request, 'response')]);
    await response.toArray();
    expect([hint.headers.link, response.headers.trailer, response.trailers]).toEqual([link, 'x-sum', { 'x-sum': '7' }]);
  });

  test('103 and trailers reach an HTTP/2 client', async () => {
    const stream = session((await proxy(hinting)).secure).request({ ':method': method }, { endStream: true });
    const [[hint], [trailers]] = await Promise.all([once(stream, 'headers'), once(stream.resume(), 'trailers')]);
    expect([hint.link, trailers['x-sum']]).toEqual([link, '7']);
  });
});

test('any upgrade but h2c is tunnelled', async () => {
  const { port, upstream } = await proxy((req, res) => res.end(`plain ${req.headers.upgrade}`));
  upstream.on('upgrade', (req, socket) => {
    socket
      .on('error', () => {})
      .write(`HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: ${req.headers.upgrade}\r\n\r\n`);
    socket.pipe(socket);
  });
  const peer = await connect(port);
  peer.socket.write(
    'POST / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: SPDY/3.1\r\ncontent-length: 0\r\n\r\nping',
  );
  await eventually(() => expect(peer.received).toMatch(/^HTTP\/1.1 101 .*upgrade: SPDY\/3.1\r\n.*\r\nping$/s));
  expect((await send(port, '/', { headers: { connection: 'upgrade', upgrade: 'a, H2C' } })).body).toBe(
    'plain undefined',
  );
});

describe.each(['GET', 'POST'])('over HTTPS, a %s', (method) => {
  async function secure(attributes) {
    const own = await certificate('a.test');
    const port = await listen(
      https.createServer(own, (req, res) => res.end(`${req.socket.servername} ${req.socket.remotePort}`)),
    );
    const host = `<revproxy to="https://localhost:${port}" ca="@ROOT@/ca" ${attributes}/>`;
    const { get } = await site({ loads, host, files: { ca: own.cert } });
    return (name) => get('/', { method, headers: { host: name } });
  }

  test('names "servername", and keeps its connection when Host changes', async () => {
    const get = await secure('servername="a.test"');
    const { body } = await get('b.test');
    await new Promise(setImmediate);
    expect([body, (await get('c.test')).body]).toEqual([expect.stringMatching(/^a\.test /), body]);
  });

  test('never has the certificate checked against Host', async () => {
    expect((await (await secure(''))('a.test')).status).toBe(502);
  });
});

describe('an h2c upstream', () => {
  async function h2c(onStream) {
    const upstream = http2.createServer().on('stream', (stream, headers) =>
      onStream(
        stream.on('error', () => {}),
        headers,
      ),
    );
    upstream.on('session', (one) => onTestFinished(() => one.destroy()));
    return secureSite({
      loads,
      host: `<revproxy to="h2c://127.0.0.1:${await listen(upstream)}"/>`,
      server: '<maxrequestbodysize>9</maxrequestbodysize>',
    });
  }

  test('streams both ways at once, and ends with trailers', async () => {
    const { secure } = await h2c((stream, headers) => {
      stream.respond({ 'x-seen': `${headers.te} ${headers[':authority']}` }, { waitForTrailers: true });
      stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' })).pipe(stream);
    });
    const stream = session(secure).request({ ':method': 'POST', ':authority': 'a.test', te: 'trailers' });
    expect((await once(stream, 'response'))[0]['x-seen']).toBe('trailers a.test');
    for (const word of ['one', 'two']) {
      stream.write(word);
      expect(String(await once(stream, 'data'))).toBe(word);
    }
    expect((await once(stream.end(), 'trailers'))[0]['grpc-status']).toBe('0');
  });

  test('that resets a stream leaves a broken response', async () => {
    let far;
    const { port } = await h2c((stream) => {
      far = stream;
      stream.respond();
      stream.write('half');
    });
    const [response] = await once(open(port).end(), 'response');
    far.destroy(new Error('gone'));
    await expect(response.toArray()).rejects.toThrow();
  });

  test('never takes a body that is too large for a whole one', async () => {
    let ending;
    const { secure } = await h2c((stream) => {
      ending = new Promise((done) => stream.resume().on('close', () => done(stream.rstCode)));
    });
    const stream = session(secure)
      .request({ ':method': 'POST' })
      .on('error', () => {});
    stream.write('12345');
    await eventually(() => expect(ending).toBeDefined());
    stream.write('67890');
    expect((await once(stream, 'response'))[0][':status']).toBe(413);
    expect(await ending).toBeGreaterThan(0);
  });

  test('that speaks HTTP/1.1 gives 502', async () => {
    const host = `<revproxy to="h2c://127.0.0.1:${await listen(http.createServer(showUrl))}"/>`;
    expect((await ask(session((await secureSite({ loads, host })).secure), '/')).status).toBe(502);
  });
});
