import fc from 'fast-check';
import { createServer } from 'ozoned';
import { expect, test } from 'vitest';
import { seeded } from '../support/seeded.js';
import { configuration } from '../support/site.js';

// Random configurations run on the server and on a model of the table of answers. Both must call the same steps with
// the same arguments, and end in the same response.

const MAX_RETRIES = 2;
const PATHS = ['/', '/a', '/a/', '/a/b', '/a/b/', '/a/b/x', '/a/a/x', '/ab/x', '/b/a/x'];
const FILTERS = { '*': /./, 'one.test': /^one\.test$/, '*.test': /\.test$/, 'two.test other': /^(two\.test|other)$/ };
const WEIGHTS = {
  next: 10,
  found: 4,
  'continue-with': 4,
  'sub-result': 4,
  'stop-site': 2,
  'stop-host': 1,
  'retry-with': 1,
  'found-stop': 1,
  'stop-all': 1,
  throw: 1,
};

const maybe = (arbitrary, freq = 2) => fc.option(arbitrary, { nil: undefined, freq });
const plan = fc.record({
  kind: fc.constantFrom(...Object.entries(WEIGHTS).flatMap(([kind, weight]) => Array(weight).fill(kind))),
  status: maybe(fc.constantFrom(401, 403, 404, 410)),
  path: maybe(fc.constantFrom(...PATHS)),
  cookie: fc.boolean(),
  late: fc.boolean(),
  lazy: fc.boolean(),
});
const body = (depth) => {
  const children = depth === 0 ? fc.constant([]) : body(depth - 1);
  const step = fc.record({ handle: maybe(plan, 8), filter: maybe(plan), children });
  const site = fc.record({ site: fc.constantFrom('', 'a', 'b', 'a/b'), children });
  return fc.array(fc.oneof(step, site), { maxLength: 4 });
};
const hosts = fc.array(fc.record({ name: fc.constantFrom(...Object.keys(FILTERS)), children: body(3) }), {
  minLength: 1,
  maxLength: 3,
});

function model(declared, ids, host, path) {
  const state = { calls: [], cookies: new Set(), status: 404, page: undefined };

  // `at` is the request within one site: { path, mark }. Returns the answer that leaves the list, if one does.
  function run(nodes, at, sitePath) {
    for (const node of nodes) {
      const exit = 'site' in node ? enter(node, at, sitePath) : call(node, at, sitePath);
      if (exit) return exit;
    }
  }

  function enter({ site, children }, at, sitePath) {
    const inner = sitePath + (site && `${site}/`);
    if (state.page) return;
    if (site && `${at.path}/` === inner) state.page = { status: 301, body: '' };
    const exit = at.path.startsWith(inner) && run(children, { ...at }, inner);
    return exit === 'stop-site' ? undefined : exit;
  }

  function call(node, at, sitePath) {
    const id = ids.get(node);
    const answer = state.page ? node.filter : node.handle;
    if (!answer) return;
    state.calls.push([id, at.path.slice(sitePath.length), at.mark, state.page?.status ?? state.status, !!state.page]);
    if (answer.cookie && answer.kind !== 'throw') state.cookies.add(`c${id}`);
    if (answer.kind === 'sub-result') return run(node.children, at, sitePath);
    if (answer.kind === 'next') {
      if (!state.page) state.status = answer.status ?? state.status;
      return;
    }
    state.page = answer.kind.startsWith('found') ? { status: 200, body: `page ${id}` } : undefined;
    if (answer.kind === 'continue-with') {
      state.status = answer.status ?? state.status;
      Object.assign(at, { mark: id, path: answer.path ? sitePath + answer.path.slice(1) : at.path });
    }
    if (answer.kind.startsWith('stop-')) state.status = answer.status ?? 409;
    if (answer.kind === 'throw') state.status = 500;
    if (answer.kind === 'retry-with') state.path = answer.path ?? at.path;
    return answer.kind === 'found' || answer.kind === 'continue-with' ? undefined : answer.kind;
  }

  state.path = path;
  for (let retries = 0; retries <= MAX_RETRIES; retries++) {
    let exit;
    state.status = 404;
    for (const { children } of declared.filter(({ name }) => FILTERS[name].test(host))) {
      exit = run(children, { path: state.path, mark: undefined }, '/');
      if (state.page || (exit && exit !== 'stop-site' && exit !== 'stop-host')) break;
    }
    if (exit !== 'retry-with') break;
    state.status = 500;
  }
  const { calls, cookies, page, status } = state;
  return { calls, cookies: [...cookies].sort(), status: page?.status ?? status, body: page?.body };
}

async function build(declared) {
  const nodes = [];
  const calls = [];
  const write = (children) =>
    children
      .map((node) =>
        'site' in node
          ? `<site path="${node.site}">${write(node.children)}</site>`
          : `<step id="${nodes.push(node) - 1}">${write(node.children)}</step>`,
      )
      .join('');
  const xml = declared.map(({ name, children }) => `<host hostfilter="${name}">${write(children)}</host>`).join('');

  async function create({ attributes: { id }, children }, context) {
    const chain = await context.compile(children);
    const answer = ({ kind, status, path, cookie, lazy }, request) => {
      const base = { kind, cookies: cookie ? [{ name: `c${id}`, value: '1' }] : undefined };
      const page = { body: `page ${id}` };
      const marked = request.with({ settings: { ...request.settings, uploadDir: id } });
      if (kind === 'throw') throw new Error('as planned');
      if (kind === 'next') return { ...base, status };
      if (kind === 'sub-result') return { ...base, chain };
      if (kind === 'continue-with') return { ...base, status, request: path ? marked.withUrl(path.slice(1)) : marked };
      if (kind === 'retry-with') return { ...base, request: path ? marked.withUrl(path) : marked };
      if (kind.startsWith('found')) return { ...base, response: lazy ? async () => page : page };
      return { ...base, status: status ?? 409 };
    };
    const member = (planned) =>
      planned &&
      ((request, second) => {
        calls.push([id, request.subPath, request.settings.uploadDir, second.status ?? second, !!second.status]);
        return planned.late ? Promise.resolve().then(() => answer(planned, request)) : answer(planned, request);
      });
    const { handle, filter } = nodes[id];
    return handle || filter ? { handle: member(handle), filter: member(filter) } : {};
  }

  const server = await createServer({
    xml: configuration({ server: `<maxretries>${MAX_RETRIES}</maxretries>`, hosts: xml }),
    extensions: [{ name: 'model', tags: { step: { attributes: { id: { type: 'integer' } }, create } } }],
    logLevel: 'silent',
  });
  return { server, calls, ids: new Map(nodes.map((node, id) => [node, id])) };
}

test('the chain does what the table of answers says', async () => {
  const statuses = new Set();
  const agrees = async (declared, host) => {
    const { server, calls, ids } = await build(declared);
    for (const path of PATHS) {
      const { status, headers, body } = await server.inject({ url: path, headers: { host } });
      const cookies = [headers['set-cookie'] ?? []].flat().map((line) => line.split('=')[0]);
      const seen = { calls: calls.splice(0), cookies: cookies.sort(), status, body: status < 400 ? body : undefined };
      expect(seen, path).toEqual(model(declared, ids, host, path));
      statuses.add(status);
    }
    await server.close();
  };
  const host = fc.constantFrom('one.test', 'two.test', 'other');
  await fc.assert(fc.asyncProperty(hosts, host, agrees), seeded(400, 1789));
  expect([...statuses].sort()).toEqual([200, 301, 401, 403, 404, 409, 410, 500]);
});
