import { once } from 'node:events';
import { Readable } from 'node:stream';
import { continueWith, found, foundStop, HttpError, next, retryWith, stopAll } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { GrowingTable, hookTable, listHooks, POINTS } from '../../dist/src/chain/hook-table.js';
import { connect, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';
import { unpaced } from '../support/unpaced.js';
import { refusal, withSteps } from './steps.js';

const BEFORE_PAGE = ['onRequest', 'onPreAuth', 'onCredentials', 'onPostAuth', 'onPreHandler'];
const ANSWERING = [...BEFORE_PAGE, 'onPostHandler', 'onPreResponse'];
const WHOLE_WAY = [
  ...['onRequest', 'onPreAuth', 'authenticate', 'onCredentials', 'onPostAuth', 'handle', 'onPreHandler'],
  ...['page', 'onPostHandler', 'filter', 'onPreResponse', 'onPostResponse'],
];

const never = () => new Promise(() => {});
const upTo = (name) => WHOLE_WAY.slice(0, WHOLE_WAY.indexOf(name) + 1);
const tagged = (name, step) => ({ name, tags: { [name]: { userSafe: true, create: () => step } } });
const PAGE = tagged('page', { handle: () => found({ body: 'page' }) });

function gate() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** An `onPreResponse` hook that adds a word to the header `x-order`. */
const mark = (word, options) => ({
  method: (_, { headers, ...response }) =>
    found({ ...response, headers: { ...headers, 'x-order': `${headers['x-order'] ?? ''}${word}` } }),
  ...options,
});

/** A login, a page and a filter, with a witness that notes every point before the `hooks` of `actor` run there. */
async function watched(hooks, parts) {
  const seen = [];
  const note =
    (name, answer = next()) =>
    () => {
      seen.push(name);
      return answer;
    };
  const ended = gate();
  const witness = Object.fromEntries([...ANSWERING, 'onPostResponse'].map((point) => [point, note(point)]));
  const made = await site({
    extensions: [
      { name: 'witness', hooks: witness },
      { name: 'actor', hooks },
      { name: 'last', hooks: { onPostResponse: (_, response) => ended.open(response) } },
      tagged('login', { authenticate: note('authenticate', { user: 'ann' }) }),
      tagged('page', { handle: note('handle', found(note('page', { body: 'page' }))) }),
      tagged('after', { filter: note('filter') }),
    ],
    host: '<login/><page/><after/>',
    ...parts,
  });
  return { ...made, seen, ended: ended.opened };
}

describe('the points of a request', () => {
  test('come in order', async () => {
    const { get, seen, ended } = await watched({});
    expect((await get('/')).body).toBe('page');
    expect(await ended).toMatchObject({ status: 200 });
    expect(seen).toEqual(WHOLE_WAY);
  });

  test.each([
    ['that no step answers', '/', 404, ['onRequest']],
    ['that is malformed', '/%zz', 400, []],
  ])('still end with the last two for one %s', async (_, url, status, first) => {
    const { get, seen, ended } = await watched({}, { host: '' });
    expect([(await get(url)).status, (await ended).status]).toEqual([status, status]);
    expect(seen).toEqual([...first, 'onPreResponse', 'onPostResponse']);
  });

  test('leave out onCredentials and onPostAuth when the login fails', async () => {
    const host = '<authbasic realm="r"><plain login="a" password="b"/></authbasic><page/>';
    const { get, seen, ended } = await watched({}, { loads: ['authbasic'], host });
    expect((await get('/')).status).toBe(401);
    await ended;
    expect(seen).toEqual(['onRequest', 'onPreAuth', 'onPreResponse', 'onPostResponse']);
  });

  test('let onCredentials add what onPostAuth decides on', async () => {
    const { get } = await watched({
      onCredentials({ credentials, query }) {
        credentials.role = query;
        return next();
      },
      onPostAuth: ({ credentials }) => (credentials.role === 'admin' ? next() : stopAll(403)),
    });
    expect([(await get('/?admin')).status, (await get('/?guest')).status]).toEqual([200, 403]);
  });

  test.each([...ANSWERING, 'onPostResponse'])('give %s the context last', async (point) => {
    let given;
    const { get, ended } = await watched({
      [point](...args) {
        given = args;
        return next();
      },
    });
    await get('/a');
    await ended;
    const response = BEFORE_PAGE.includes(point) ? [] : [{ status: 200, body: 'page' }];
    expect(given).toMatchObject([{ path: '/a' }, ...response, { server: { workers: 1 } }]);
  });

  test('let onRequest change the request, once, however often it is retried', async () => {
    const onRequest = (request) => continueWith(request.withUrl(`${request.path}-hooked`));
    const handle = (request) =>
      request.query ? found({ body: request.path }) : retryWith(request.withUrl(`${request.path}?again`));
    const { get } = await site({ extensions: [{ ...tagged('s', { handle }), hooks: { onRequest } }], host: '<s/>' });
    expect((await get('/a')).body).toBe('/a-hooked');
  });

  test('put the handler hooks around found-stop too', async () => {
    const hooks = { onPostHandler: (_, { body }) => found({ body: `[${body}]` }) };
    const { get } = await withSteps([
      { hooks, handle: () => foundStop({ body: 'a' }) },
      { filter: () => stopAll(500) },
    ]);
    expect((await get('/')).body).toBe('[a]');
  });

  test('show the last two, and the access log, the client behind a proxy', async () => {
    const addresses = [];
    const note = (request, response) => addresses.push(request.remoteAddress) && found(response);
    const { get, accessLog, ended } = await watched(
      { onPreResponse: note, onPostResponse: note },
      { loads: ['accesscontrol'], host: '<allow-forward-for/><page/>' },
    );
    await get('/', { headers: { 'x-forwarded-for': '192.0.2.7' } });
    await ended;
    expect([...addresses, JSON.parse(accessLog[0]).remoteAddress]).toEqual(Array(3).fill('192.0.2.7'));
  });

  test('do not apply onPostHandler twice to a page inside a cache', async () => {
    const { get } = await watched(
      { onPostHandler: (_, response) => found({ ...response, body: `[${response.body}]` }) },
      { loads: ['cachemod'], host: '<cache ttl="60"><page/></cache>' },
    );
    expect([(await get('/')).body, (await get('/')).body]).toEqual(['[page]', '[page]']);
  });
});

describe("a hook's answer", () => {
  test.each(BEFORE_PAGE)('found at %s takes over and jumps to onPreResponse', async (point) => {
    const { get, seen, ended } = await watched({ [point]: [() => found({ status: 202, body: 'mine' }), never] });
    expect(await get('/')).toMatchObject({ status: 202, body: 'mine' });
    await ended;
    expect(seen).toEqual([...upTo(point), 'onPreResponse', 'onPostResponse']);
  });

  test.each(['onPostHandler', 'onPreResponse'])('found at %s replaces the response, and all goes on', async (point) => {
    const wrap = async (_, { body }) => found({ body: `[${body}]` });
    const { get, seen, ended } = await watched({ [point]: [wrap, wrap] });
    expect((await get('/')).body).toBe('[[page]]');
    await ended;
    expect(seen).toEqual(WHOLE_WAY);
  });

  test.each(ANSWERING)('stop-all at %s gives the error page, with its cookies', async (point) => {
    const answer = { ...stopAll(403, { reason: 'no' }), cookies: [{ name: 'a', value: 'b' }] };
    const { get } = await watched({ [point]: () => answer });
    expect(await get('/')).toMatchObject({ status: 403, headers: { reason: 'no', 'set-cookie': ['a=b; Path=/'] } });
  });

  test.each(ANSWERING)('close at %s drops the connection without a byte', async (point) => {
    const { listen, seen, ended } = await watched({ [point]: () => ({ kind: 'close' }) });
    const peer = await connect(await listen());
    peer.socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    expect([await peer.closed, (await ended).status]).toEqual(['', 499]);
    expect(seen).toEqual([...upTo(point), 'onPostResponse']);
  });

  test.each(ANSWERING)('abandon at %s leaves the response to the hook', async (point) => {
    const { listen, seen, ended } = await watched({
      [point]({ raw: { res } }) {
        setImmediate(() => res.writeHead(418).end('raw'));
        return { kind: 'abandon' };
      },
    });
    expect(await send(await listen(), '/')).toMatchObject({ status: 418, body: 'raw' });
    expect((await ended).status).toBe(418);
    expect(seen).toEqual([...upTo(point), 'onPostResponse']);
  });

  test('abandon after the last byte still shows onPostResponse the status', async () => {
    const { listen, ended } = await watched({
      async onRequest({ raw: { res } }) {
        await once(res.writeHead(418).end(), 'close');
        return { kind: 'abandon' };
      },
    });
    await send(await listen(), '/');
    expect((await ended).status).toBe(418);
  });

  test.each(['onPreHandler', 'onPostHandler', 'onPreResponse'])('at %s releases the body it displaces', async (at) => {
    const body = new Readable({ read() {} });
    const { get } = await withSteps([
      { hooks: { [at]: () => found({ body: 'mine' }) }, handle: () => found({ body }) },
    ]);
    expect((await get('/')).body).toBe('mine');
    expect(body.destroyed).toBe(true);
  });
});

describe('a hook that fails', () => {
  const FAULTS = {
    throws() {
      throw new Error('hunter2');
    },
    rejects: () => Promise.reject(new Error('hunter2')),
    'answers nothing': () => {},
    'answers what only a step may': (request) => retryWith(request),
    'times out': { method: never, timeout: 5 },
  };

  describe.each(ANSWERING)('at %s', (point) => {
    test.each(Object.keys(FAULTS))('gives 500, a log line and onPostResponse if it %s', async (fault) => {
      const { get, logs, ended } = await watched({ [point]: FAULTS[fault] });
      const { status, body } = await get('/');
      expect([status, (await ended).status]).toEqual([500, 500]);
      expect(body).not.toMatch(/hunter2|actor/);
      expect(logs).toMatchObject([{ level: 'error', extension: 'actor', msg: `${point} of actor failed` }]);
    });
  });

  test.each(['throws', 'rejects', 'times out'])('at onPostResponse is only logged if it %s', async (fault) => {
    const { get, logs, ended } = await watched({ onPostResponse: FAULTS[fault] });
    expect([(await get('/')).status, (await ended).status]).toEqual([200, 200]);
    expect(logs).toMatchObject([{ level: 'error', msg: 'onPostResponse of actor failed' }]);
  });

  test('at onPreResponse leaves the error page to the hooks after it', async () => {
    const { get } = await watched({ onPreResponse: [FAULTS.throws, mark('b')] });
    expect(await get('/')).toMatchObject({ status: 500, headers: { 'x-order': 'b' } });
  });

  test('keeps the status of an HttpError', async () => {
    const { get, logs } = await watched({ onRequest: () => Promise.reject(new HttpError(429)) });
    expect([(await get('/')).status, logs]).toEqual([429, []]);
  });

  test('by continue-with after onRequest is told why', async () => {
    const { get, logs } = await watched({ onPreAuth: continueWith });
    await get('/');
    expect(logs[0].err.message).toBe('a hook at onPreAuth cannot answer "continue-with"');
  });

  test('by its timeout has the body of its late answer released', async () => {
    const late = gate();
    const { get, logs } = await watched({ onRequest: { method: () => late.opened, timeout: 5 } });
    expect((await get('/')).status).toBe(500);
    expect(logs[0].err.message).toBe('it took longer than its timeout of 5 ms');
    const body = new Readable({ read() {} });
    late.open(found({ body }));
    await eventually(() => expect(body.destroyed).toBe(true));
  });

  test('is not one that answers within its timeout', async () => {
    const { get } = await watched({ onRequest: { method: async () => found({ body: 'mine' }), timeout: 60_000 } });
    expect((await get('/')).body).toBe('mine');
  });

  test('is not one that passed on a stream that broke', async () => {
    async function* breaking() {
      yield 'a';
      throw new Error('broken');
    }
    const maker = tagged('maker', { handle: () => found({ body: breaking() }) });
    const extensions = [maker, { name: 'b', hooks: { onPreResponse: mark('b') } }];
    const { get, logs } = await site({ extensions, host: '<maker/>' });
    await expect(get('/')).rejects.toThrow(/closed before/);
    expect(logs).toMatchObject([{ extension: 'maker', err: { message: 'broken' } }]);
  });
});

describe('when the client leaves', () => {
  /** Sends a request, and leaves once `arrived` has resolved. */
  async function leave(port, arrived) {
    const { socket } = await connect(port);
    socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    await (arrived ?? once(socket, 'data'));
    socket.resetAndDestroy();
  }

  test('in the middle of the body, onPostResponse gets the status that was sent', async () => {
    const { listen, ended } = await watched({ onPreHandler: () => found({ body: new Readable({ read() {} }) }) });
    await leave(await listen());
    expect((await ended).status).toBe(200);
  });

  test('before the response, onPostResponse gets 499 at once, and no hook or page follows it', async () => {
    const [arrived, resume] = [gate(), gate()];
    const { listen, seen, ended, logs } = await watched({ onPostAuth: () => arrived.open() ?? resume.opened });
    await leave(await listen(), arrived.opened);
    expect((await ended).status).toBe(499);
    resume.open(next());
    await new Promise(setImmediate);
    expect(seen.slice(seen.indexOf('onPostResponse'))).toEqual(['onPostResponse', 'handle']);
    expect(logs).toEqual([]);
  });

  test('a later step with an onPostResponse does not start what that could no longer end', async () => {
    const [arrived, left] = [gate(), gate()];
    const seen = [];
    const slow = ({ signal }) => arrived.open() ?? once(signal, 'abort').then(() => left.open() ?? next());
    const { listen } = await withSteps([
      { handle: slow },
      { handle: () => seen.push('acquire') && next(), hooks: { onPostResponse: () => seen.push('release') } },
    ]);
    await leave(await listen(), arrived.opened);
    await left.opened;
    await new Promise(setImmediate);
    expect(seen).toEqual([]);
  });
});

describe('the order of hooks', () => {
  const marking = (constraints) =>
    Object.entries(constraints).map(([name, options]) => ({ name, hooks: { onPreResponse: mark(name, options) } }));

  test.each([
    [{ a: {}, b: {}, c: {} }, 'abc'],
    [{ a: { after: 'b' }, b: {}, c: {} }, 'bac'],
    [{ a: {}, b: {}, c: { before: 'b' }, d: {} }, 'acbd'],
    [{ a: { after: ['b', 'c'] }, b: { after: 'c' }, c: {} }, 'cba'],
    [{ a: {}, b: {}, c: {}, d: { before: 'c', after: 'a' } }, 'abdc'],
  ])('for %j is %s', async (constraints, order) => {
    const { get } = await site({ extensions: marking(constraints) });
    expect((await get('/')).headers['x-order']).toBe(order);
  });

  test('is refused for a cycle, which is named without its bystanders', async () => {
    const extensions = marking({ a: { before: 'b' }, x: { after: 'a' }, b: { before: 'c' }, c: { before: 'a' } });
    expect(await refusal({ extensions })).toMatch(/of the onPreResponse hooks form a cycle: a, b, c$/);
  });

  const stepA = tagged('a', { hooks: { onPreResponse: mark('a', { before: 'b' }) } });
  const stepB = tagged('b', { hooks: { onPreResponse: mark('b', { before: 'a' }) } });

  test.each([
    ['a step and an extension', [stepA, ...marking({ b: { before: 'a' } })], '<a/>'],
    ['two steps', [stepA, stepB], '<a/><site path="x"><b/></site>'],
  ])('is refused at load for a cycle between %s', async (_, extensions, host) => {
    expect(await refusal({ extensions, host })).toMatch(/site\.conf:6:\d+: .* form a cycle: (a, b|b, a)\n/);
  });

  test('closes only the site of a user whose file makes a cycle', async () => {
    const { get, logs } = await users({ ann: '<a/><b/>', bob: '<b/>' }, [stepA, stepB]);
    expect([(await get('/ann/')).status, (await get('/bob/')).status]).toEqual([500, 200]);
    expect(JSON.stringify(logs)).toMatch(/ann\.conf:1:\d+: .* form a cycle: a, b/);
  });

  test.each([
    ['an extension', marking({ a: { before: 'b' } }), ''],
    ['a step', [stepA], '<a/><a/>'],
  ])('earns one warning if %s names what is not loaded', async (_, extensions, host) => {
    const { logs } = await site({ extensions, host });
    expect(logs).toMatchObject([
      { level: 'warn', msg: expect.stringContaining('ordered by "b", which is not loaded') },
    ]);
  });

  test("puts steps' hooks after extensions', but for constraints", async () => {
    const extensions = [tagged('s', { hooks: { onPreResponse: mark('s') } }), stepA];
    const { get } = await site({
      extensions: [...extensions, ...marking({ z: { after: 's' }, y: {}, b: {} })],
      host: '<s/><s/><a/>',
    });
    expect((await get('/')).headers['x-order']).toBe('ysszab');
  });
});

test.each([
  [{ onRequets: next }, /unknown member "onRequets"\. Did you mean "onRequest"/],
  [{ onRequest: 'a' }, /hooks\.onRequest must be an object/],
  [{ onRequest: {} }, /hooks\.onRequest\.method must be a function/],
  [{ onRequest: { method: next, timeout: 0 } }, /timeout must be a positive number/],
  [{ onRequest: { method: next, befor: 'b' } }, /Did you mean "before"/],
  [{ onRequest: { method: next, after: 'a' } }, /must name other extensions/],
])('the hooks %j are refused', async (hooks, message) => {
  expect(await refusal({ extensions: [{ name: 'a', hooks }] })).toMatch(message);
});

/** Each user's file at `/NAME/`, followed by a page. */
const users = (files, extensions = []) =>
  site({
    loads: ['userconf', 'outputfilter'],
    extensions: [...extensions, PAGE],
    files: Object.fromEntries(Object.entries(files).map(([name, text]) => [`${name}.conf`, text])),
    host: `<userconf regexp="(\\w+)/(.*)" prefix="\\1" url="\\2" conf="@ROOT@/\\1.conf" localpath="@ROOT@/www"/><page/>`,
  });

describe("a step's hooks", () => {
  test('apply to the requests that reach it, even after its site has ended', async () => {
    const steps = [{ hooks: { onPreResponse: mark('s') } }, { handle: () => found({}) }];
    const { get } = await withSteps(steps, { host: '<site path="in"><s0/></site><s1/>' });
    const orders = [await get('/in/'), await get('/out'), await get('/in/')].map(({ headers }) => headers['x-order']);
    expect(orders).toEqual(['s', undefined, 's']);
  });

  test('run once, however often a retry comes past', async () => {
    let ends = 0;
    const hooks = { onPreResponse: mark('s'), onPostResponse: () => ends++ };
    const handle = (request) => (request.query ? found({}) : retryWith(request.withUrl('/?again')));
    const { get } = await withSteps([{ hooks, handle }]);
    expect([(await get('/')).headers['x-order'], ends]).toEqual(['s', 1]);
  });

  test('join a point that has run before', async () => {
    const seen = [];
    const login = (name) => ({
      authenticate: () => ({ user: name }),
      hooks: { onPostAuth: ({ credentials }) => seen.push(`${name} saw ${credentials.user}`) && next() },
    });
    await (await withSteps([login('a'), login('b')])).get('/');
    expect(seen).toEqual(['a saw a', 'a saw b', 'b saw b']);
  });

  test("are logged with the tag's place when they fail", async () => {
    const { get, logs } = await withSteps([{ hooks: { onPreResponse() {} } }]);
    await get('/');
    expect(logs[0].msg).toMatch(/site\.conf:6:2: onPreResponse of probe failed/);
  });

  test.each(['onRequest', 'onPreStart'])('cannot have %s', async (point) => {
    const extensions = [tagged('s', { hooks: { [point]: next } })];
    expect(await refusal({ extensions, host: '<s/>' })).toMatch(
      `site.conf:6:2: hooks has the unknown member "${point}"`,
    );
  });

  test("all run, in order, when a user's file has as many as it can hold", async () => {
    unpaced();
    const values = Array.from({ length: 2000 }, (_, at) => at);
    const filters = values.map((at) => `<outputfilter header="x-order" dest="${at}" replace="false" always="true"/>`);
    const last = { name: 'last', hooks: { onPreResponse: mark('!', { after: 'outputfilter' }) } };
    const { get } = await users({ ann: filters.join('') }, [last]);
    expect((await get('/ann/')).headers['x-order']).toBe(`${values}!`);
  });

  test('are each looked at a few times by a request, not once for every other', () => {
    let looks = 0;
    const table = (extension, options) => {
      const [hook] = listHooks({ onPreResponse: mark('', options) }, POINTS, { extension });
      return hookTable([new Proxy(hook, { get: (target, key) => ++looks && target[key] })]);
    };
    const grown = new GrowingTable(table('last', { after: 'a' }));
    const steps = Array.from({ length: 2000 }, () => table('a'));
    looks = 0;
    for (const step of steps) grown.add(step);
    expect(grown.at('onPreResponse')).toHaveLength(2001);
    expect(looks).toBeLessThan(20 * 2000);
  });
});
