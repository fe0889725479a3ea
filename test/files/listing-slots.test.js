import { next, retryWith } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

const SLOTS = 2;
const QUEUE = 64;
const LONG = 1000;

/** A site whose listings, once made, are held back with `?hold`, and made twice more with `?again`. */
async function listings() {
  const held = [];
  function filter(request) {
    if (request.query === 'hold') return new Promise((resolve) => held.push(() => resolve(next())));
    if (request.query !== 'again') return next();
    request.locals.made = (request.locals.made ?? 0) + 1;
    return request.locals.made <= SLOTS ? retryWith(request) : next();
  }
  const { get } = await site({
    loads: ['staticmod', 'extendconfiguration'],
    extensions: [{ name: 'gate', tags: { gate: { create: () => ({ filter }) } } }],
    host: '<listdirs value="true"/><static dir="@ROOT@"/><gate/>',
    files: { 'short/a': '', ...Object.fromEntries(Array.from({ length: LONG }, (_, n) => [`long/${n}`, ''])) },
  });

  /** A client, whose `response` is set once it has one. */
  function ask(url) {
    const leaving = new AbortController();
    const client = { leave: () => leaving.abort() };
    client.done = get(url, { signal: leaving.signal }).then(
      (response) => (client.response = response),
      () => {},
    );
    // The slots are the process's, so no test may keep one.
    onTestFinished(client.leave);
    return client;
  }

  async function takeAllSlots() {
    const holders = Array.from({ length: SLOTS }, () => ask('/long/?hold'));
    await eventually(() => expect(held).toHaveLength(SLOTS));
    return holders;
  }

  /** Asks once more than the queue holds, so that the one refusal shows all the others to be waiting. */
  async function fillQueue() {
    const clients = Array.from({ length: QUEUE + 1 }, () => ask('/long/'));
    const refusal = await Promise.race(clients.map(({ done }) => done));
    return { refusal, waiting: clients.filter(({ response }) => !response) };
  }

  return { ask, held, takeAllSlots, fillQueue };
}

const statuses = (clients) => Promise.all(clients.map(async ({ done }) => (await done).status));

test('long listings wait for a slot, past the bound they get 503, and short ones do neither', async () => {
  const { ask, held, takeAllSlots, fillQueue } = await listings();
  const holders = await takeAllSlots();
  const { refusal, waiting } = await fillQueue();
  expect(refusal).toMatchObject({ status: 503, headers: { 'retry-after': '5' } });
  expect((await ask('/short/').done).body).toContain('1 entry');
  expect(waiting.filter(({ response }) => !response)).toHaveLength(QUEUE);

  const patient = waiting.splice(0, 3);
  for (const client of waiting) client.leave();
  for (const send of held) send();
  expect(await statuses([...holders, ...patient])).toEqual(Array(5).fill(200));
  expect(patient[0].response.body).toContain('1,000 entries');
});

test('a client that leaves frees its slot', async () => {
  const { ask, takeAllSlots } = await listings();
  const [holder] = await takeAllSlots();
  const later = ask('/long/');
  holder.leave();
  expect(await statuses([later])).toEqual([200]);
});

test('clients that leave free their places in the queue, while the slots are still taken', async () => {
  const { ask, takeAllSlots, fillQueue } = await listings();
  const [holder] = await takeAllSlots();
  for (const client of (await fillQueue()).waiting) client.leave();
  const [patient, ...others] = (await fillQueue()).waiting;
  await ask('/long/').done;
  expect([patient, ...others].filter(({ response }) => !response)).toHaveLength(QUEUE);
  for (const client of [...others, holder]) client.leave();
  expect(await statuses([patient])).toEqual([200]);
});

test('a request that lists again and again does not wait for itself', async () => {
  const client = (await listings()).ask('/long/?again');
  await eventually(() => expect(client.response?.status).toBe(200));
});
