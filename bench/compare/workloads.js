// What is measured, against whom, and the ratio of the first contestant's rate to theirs that we aim for.
import { SMALL_FILES, times, USERS } from './fixtures.js';
import { CLIENT_CORE, caddy, nginx, nodePeer, ocsigen, ozoned } from './servers.js';

const STATIC = '<static dir="www"/>';
const ONE = { paths: ['/1k.txt'], file: 'www/1k.txt' };

const everyone = {
  ozoned: () => ozoned(),
  'bare Node': () => nodePeer('bare'),
  nginx: () => nginx(),
  Caddy: () => caddy(),
  sirv: () => nodePeer('sirv'),
  '@fastify/static': () => nodePeer('fastify'),
  Ocsigen: () => ocsigen(),
};

const USERCONF = `<userconf regexp="~([^/]*)/(.*)" conf="$u(\\1)/.ocsigen" prefix="~\\1" url="\\2" localpath="$u(\\1)/public_html"/>`;
const HOMES = '<static regexp="~([^/]*)/(.*)" dest="$u(\\1)/public_html/\\2" root="$u(\\1)/public_html"/>';
const askingFor = async (paths, server) => Object.assign(await server, { paths });

export const manyHosts = (count) => times(count, (n) => `<host hostfilter="h${n}.test">${STATIC}</host>`).join('');

/** `file` is what the first of `paths` must give. `upstream` starts a server whose port the contestants are given. */
export const WORKLOADS = {
  small: {
    title: '1 KiB file',
    ...ONE,
    contestants: everyone,
    targets: { 'bare Node': 0.85, nginx: 0.75, Caddy: 1.5, sirv: 2.5 },
  },
  medium: {
    title: '100 KiB file',
    paths: ['/100k.txt'],
    file: 'www/100k.txt',
    contestants: everyone,
    targets: { nginx: 0.9 },
  },
  large: {
    title: '10 MiB file',
    paths: ['/10m.txt'],
    file: 'www/10m.txt',
    contestants: everyone,
    targets: { nginx: 0.8 },
  },
  many: {
    title: '10,000 small files at random',
    paths: times(SMALL_FILES, (n) => `/many/${n % 100}/${n}.txt`),
    file: 'www/many/0/0.txt',
    contestants: everyone,
    targets: { Caddy: 1 },
  },
  gzip: {
    title: '100 KiB of text, gzip',
    paths: ['/100k.txt'],
    file: 'www/100k.txt',
    headers: { 'accept-encoding': 'gzip' },
    contestants: {
      ozoned: () =>
        ozoned(`<host>${STATIC}<deflate compress="only"><type>text/*</type></deflate></host>`, {
          loads: ['deflatemod'],
        }),
      nginx: () => nginx({ gzip: true }),
      Caddy: () => caddy({ gzip: true }),
    },
    targets: { nginx: 5 },
  },
  proxy: {
    title: 'Reverse proxy, 1 KiB',
    ...ONE,
    upstream: () => nginx({ core: CLIENT_CORE }),
    contestants: {
      ozoned: (upstream) =>
        ozoned(`<host><revproxy suburl="(.*)" dest="http://127.0.0.1:${upstream}/\\1"/></host>`, {
          loads: ['revproxy'],
        }),
      nginx: (upstream) => nginx({ upstream }),
      Caddy: (upstream) => caddy({ upstream }),
    },
    targets: { Caddy: 1 },
  },
  users: {
    title: '~user page, 1,000 users with 10 rules',
    paths: times(USERS, (n) => `/~u${n}/page.txt`),
    file: 'home/u0/public_html/page.txt',
    contestants: {
      ozoned: () =>
        ozoned(`<host>${USERCONF}</host>`, {
          loads: ['userconf', 'redirectmod', 'extendconfiguration', 'accesscontrol'],
        }),
      'static by $u()': () => ozoned(`<host>${HOMES}</host>`),
      'static by folder': () =>
        askingFor(
          times(USERS, (n) => `/u${n}/public_html/page.txt`),
          ozoned('<host><static dir="home"/></host>'),
        ),
    },
    targets: { 'static by $u()': 0.6, 'static by folder': 0.6 },
  },
  hosts: {
    title: 'Last of 1,000 hosts',
    ...ONE,
    headers: { host: 'h999.test' },
    contestants: { ozoned: () => ozoned(manyHosts(1000)), 'one site': everyone.ozoned },
    targets: { 'one site': 0.8 },
  },
  sites: {
    title: 'Last of 1,000 sibling sites',
    ...ONE,
    contestants: {
      ozoned: () =>
        askingFor(
          ['/s999/1k.txt'],
          ozoned(`<host>${times(1000, (n) => `<site path="s${n}">${STATIC}</site>`).join('')}</host>`),
        ),
      'one site': everyone.ozoned,
    },
    targets: { 'one site': 0.8 },
  },
  log: {
    title: 'Access log on',
    ...ONE,
    contestants: {
      ozoned: () => ozoned(`<logdir>logs</logdir><host>${STATIC}</host>`, { log: 'json' }),
      'log off': everyone.ozoned,
    },
    targets: { 'log off': 0.8 },
  },
};
