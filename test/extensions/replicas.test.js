// What ratelimit and cachemod do with a store that replicas share. checks/replicas.js has the real Redis.
import { found } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { site } from '../support/site.js';

/** A store in this process, whose buckets never refill, and a way to start replicas on it. */
function cluster() {
  const state = { isDown: false, version: 0, taken: new Map(), subscribers: [] };
  const unlessDown =
    (method) =>
    async (...args) => {
      if (state.isDown) throw new Error('the store is down');
      return method(...args);
    };
  const replicas = {
    take: unlessDown((key, tokens) => {
      state.taken.set(key, (state.taken.get(key) ?? 0) + 1);
      return state.taken.get(key) > tokens ? 41_500 : 0;
    }),
    publish: unlessDown((topic, message) => {
      for (const one of state.subscribers) if (one.topic === topic) one.onMessage(message);
    }),
    subscribe: (topic, onMessage, onGap) => state.subscribers.push({ topic, onMessage, onGap }),
  };
  const handle = ({ method }) => {
    if (method === 'POST') state.version += 1;
    return found({ body: String(state.version) });
  };
  const extensions = [
    {
      name: 'shared',
      provides: { stores: { shared: () => ({ replicas }) } },
      tags: { page: { create: () => ({ handle }) } },
    },
  ];
  return Object.assign(state, { replica: (parts) => site({ loads: ['ratelimit', 'cachemod'], extensions, ...parts }) });
}

describe('<ratelimit>', () => {
  const limit = (requests) => `<ratelimit requests="${requests}" seconds="3600"/>`;
  async function statuses(servers, url = '/') {
    const all = [];
    for (const { get } of servers) all.push((await get(url)).status);
    return all;
  }

  test('gives each client one budget over all replicas', async () => {
    const { replica } = cluster();
    const host = `${limit(3)}<page/>`;
    const [a, b] = [await replica({ host }), await replica({ host })];
    expect(await statuses([a, b, a, b])).toEqual([200, 200, 200, 429]);
    expect(await a.get('/')).toMatchObject({ status: 429, headers: { 'retry-after': '42' } });
    expect((await a.get('/', { remoteAddress: '192.0.2.1' })).status).toBe(200);
  });

  test("keeps its budget when other tags, its line and the machine's name differ", async () => {
    const { replica } = cluster();
    const api = `<site path="api">${limit(1)}<page/></site>`;
    const a = await replica({ hosts: `<host defaulthostname="a">${api}</host>` });
    const b = await replica({
      hosts: `<host defaulthostname="b">\n${limit(9)}<site path="new">${limit(1)}</site>${api}</host>`,
    });
    expect(await statuses([a, b], '/api/')).toEqual([200, 429]);
  });

  test('has a budget for each tag, even if two are alike', async () => {
    const { replica, taken } = cluster();
    const body = `${limit(1)}${limit(1)}<site path="a">${limit(1)}</site><page/>`;
    const { get } = await replica({
      hosts: ['one', 'two'].map((name) => `<host hostfilter="${name}">${body}</host>`).join(''),
    });
    for (const name of ['one', 'two']) expect((await get(`http://${name}/a/`)).status).toBe(200);
    expect([...taken.values()]).toEqual([1, 1, 1, 1, 1, 1]);
  });

  test('falls back on what is left of a local budget while the store is down', async () => {
    const shared = cluster();
    const { get, logs } = await shared.replica({ host: `${limit(3)}<page/>` });
    await get('/');
    shared.isDown = true;
    const burst = await Promise.all(Array.from({ length: 5 }, () => get('/')));
    expect(burst.map(({ status }) => status).sort()).toEqual([200, 200, 429, 429, 429]);
    expect(logs).toEqual([]);
  });
});

describe('<cache>', () => {
  const host = '<cache ttl="3600"><page/></cache>';
  const bodies = (servers, url) => Promise.all(servers.map(async ({ get }) => (await get(url)).body));

  test('drops a changed URL, and no other, from replicas that number their caches differently', async () => {
    const { replica } = cluster();
    const both = [await replica({ host }), await replica({ host: `<site path="new">${host}</site>${host}` })];
    for (const url of ['/a', '/b']) await bodies(both, url);
    await both[0].get('/a', { method: 'POST' });
    expect([await bodies(both, '/a'), await bodies(both, '/b')]).toEqual([
      ['1', '1'],
      ['0', '0'],
    ]);
  });

  test('invalidates its own replica while the store is down, and is emptied by a gap', async () => {
    const shared = cluster();
    const both = [await shared.replica({ host }), await shared.replica({ host })];
    await bodies(both, '/a');
    shared.isDown = true;
    expect((await both[0].get('/a', { method: 'POST' })).status).toBe(200);
    expect(await bodies(both, '/a')).toEqual(['1', '0']);
    for (const { onGap } of shared.subscribers) onGap();
    expect(await bodies(both, '/a')).toEqual(['1', '1']);
  });
});
