import fs from 'node:fs';
import { createServer } from 'ozoned';
import { expect, onTestFinished } from 'vitest';
import { eventually } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration } from '../support/site.js';
import { acmeAuthority, presented } from './acme-authority.js';

export const HTTPS = '<port protocol="HTTPS">127.0.0.1:0</port>';

/** An authority and a folder. Each `start` is a server on them, as after a reload or on another replica. */
export async function scene(options) {
  const authority = await acmeAuthority(options);
  const root = tempTree({ 'ca.crt': authority.ca });
  const trust = `directory="${authority.directory}" ca="${root}/ca.crt"`;
  async function start({
    names = 'a.test',
    acme = '',
    issuer = trust,
    data = 'data',
    before = '',
    extensions,
    listens = true,
  } = {}) {
    const logs = [];
    const xml = configuration({
      loads: ['acmemod', 'staticmod', 'statusmod'],
      server: `${HTTPS}<datadir>${root}/${data}</datadir>`,
      hosts: `${before}<host hostfilter="${names}"><acme email="ann@example.org" ${issuer} ${acme}/>
        <metrics path="metrics"/><static dir="${root}"/></host>`,
    });
    const log = (channel, line) => channel !== 'access' && logs.push(JSON.parse(line).msg);
    const server = await createServer({ xml, extensions, log });
    onTestFinished(() => server.close());
    const [http, https] = listens ? (await server.listen()).map((url) => Number(new URL(url).port)) : [];
    authority.ports = { http, https };
    const serial = async (name = 'a.test', ca = authority.root) => (await presented(https, name, ca)).serialNumber;
    return {
      server,
      logs,
      serial,
      certified: (name, ca) => eventually(() => serial(name, ca)),
      logged: (pattern) => eventually(() => expect(logs.join('\n')).toMatch(pattern)),
      metrics: async () => (await server.inject('https://a.test/metrics')).body,
    };
  }
  const files = (pattern) => fs.readdirSync(root, { recursive: true }).filter((name) => pattern.test(name));
  return { authority, root, start, files };
}

/** A store that several servers share, as replicas share Redis. */
export function sharedStore() {
  const listeners = [];
  const state = { values: new Map(), isDown: false };
  const guarded =
    (method) =>
    async (...args) =>
      state.isDown ? Promise.reject(new Error('down')) : method(...args);
  const store = {
    get: guarded((key) => state.values.get(key)),
    set: guarded(
      (key, value, { ifAbsent } = {}) => !(ifAbsent && state.values.has(key)) && !!state.values.set(key, value),
    ),
    delete: guarded(
      (key, expected = state.values.get(key)) => state.values.get(key) === expected && state.values.delete(key),
    ),
    replicas: {
      publish: guarded((_, message) => listeners.map((listener) => listener(message))),
      subscribe: (_, listener) => listeners.push(listener),
    },
  };
  return Object.assign(state, { extensions: [{ name: 'shared', provides: { stores: { shared: () => store } } }] });
}

/** An extension that lends a test its server's context. */
export function spy() {
  const lent = {};
  return Object.assign(lent, {
    extensions: [{ name: 'spy', setup: (_, context) => Object.assign(lent, { context }) }],
  });
}
