// In the main configuration, a rule holds under every URL that an index, PATH_INFO or an upstream's router gives its resource.
import { once } from 'node:events';
import http from 'node:http';
import path from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { tempTree } from '../support/files.js';
import { seeded } from '../support/seeded.js';
import { site } from '../support/site.js';
import {
  ADDRESS,
  build,
  closes,
  FILES,
  FORBIDDEN,
  inSite,
  isScript,
  MEMBER,
  onPath,
  PASSWORD,
  pathRule,
  received,
  STRANGER,
  scriptServer,
  spellings,
} from './protection-rules.js';

const shown = (value) => ({ ...value, [fc.toStringMethod]: () => value.xml });

test('an index or a script goes to those whom the administrator meant, whatever its URL', async () => {
  const www = tempTree(Object.fromEntries(FILES.map((name) => [name, name])));
  const socket = `${tempTree()}/php.sock`;
  const pool = await scriptServer(socket);
  onTestFinished(() => pool.close());
  const servers = fc.constantFrom(
    { xml: `<php dir="${www}" address="unix:${socket}" fallback=""/>`, serves: () => true },
    {
      xml: `<fastcgi regexp="(.*\\.php)" dir="${www}" script="\\1" address="unix:${socket}"/><static dir="${www}"/>`,
      serves: (name, url) => !isScript(name) || url.startsWith(name),
    },
    {
      xml: `<defaultindex><index>index.html</index><index>index.php</index></defaultindex><static dir="${www}"/>`,
      serves: (name, url) => name.startsWith(url),
    },
  );
  const configurations = build(
    (rules, server, prefix, apart) => {
      const [guards, steps] = [rules.map(({ xml }) => xml).join('\n'), `\n${server.xml}`];
      const xml = apart ? inSite(prefix, guards) + inSite(prefix, steps) : inSite(prefix, guards + steps);
      return shown({ rules, server, prefix, xml });
    },
    fc.array(pathRule, { minLength: 1, maxLength: 3, size: 'max' }),
    servers,
    fc.constantFrom('', 'shop/'),
    fc.boolean(),
  );
  const seen = { closed: 0, owed: 0 };

  const property = fc.asyncProperty(configurations, async ({ rules, server, prefix, xml }) => {
    const made = await site({ loads: ['*'], host: xml });
    const faults = [];
    async function judge(name, url, client) {
      const response = await made.get(`/${prefix}${url}`, client);
      const fault = (what) =>
        faults.push(`a ${client === MEMBER ? 'member' : 'stranger'} ${what} at ${url} (${response.status})`);
      const against = rules.filter(({ guard }) => guard.admits !== client);
      const inTheWay = against.filter((rule) => closes(rule, name) || rule.covers(url));
      if (against.some((rule) => closes(rule, name))) {
        seen.closed++;
        const asksPassword = server.serves(name, url) && inTheWay.every(({ guard }) => guard === PASSWORD);
        if (received(response)) fault(`gets ${name}`);
        else if (asksPassword && !response.headers['www-authenticate']) fault('is not asked for the password');
      } else if (inTheWay.length === 0 && server.serves(name, url)) {
        seen.owed++;
        if (received(response) !== name) fault(`does not get ${name}`);
      }
    }
    await Promise.all(
      FILES.flatMap((name) => spellings(name).flatMap((url) => [judge(name, url, STRANGER), judge(name, url, MEMBER)])),
    );
    await made.server.close();
    expect(faults.sort().join('\n')).toBe('');
  });
  await fc.assert(property, seeded(25));
  for (const [what, count] of Object.entries(seen)) expect(count, what).toBeGreaterThan(100);
});

const ROUTES = ['admin/', 'admin/users/', 'admin/users/new', 'my/login/', 'my/page', 'Reports/sales', 'shop/cart'];
const withoutFinalSlash = (text) => text.replace(/\/$/, '');

/** Each gives the route that it serves for a path, which has no leading slash. */
const ROUTERS = {
  express: (asked) =>
    ROUTES.find((route) => withoutFinalSlash(route).toLowerCase() === withoutFinalSlash(asked).toLowerCase()),
  // As with encodedSolidusHandling="decode" and allowBackslash, before a servlet that ignores a final slash.
  tomcat(asked) {
    const decoded = decodeURIComponent(asked.replace(/;[^/]*/g, '')).replaceAll('\\', '/');
    const normal = path.posix.normalize(`/${decoded}`).slice(1);
    return ROUTES.find((route) => withoutFinalSlash(route) === withoutFinalSlash(normal));
  },
  django: (asked) => ROUTES.find((route) => route === decodeURIComponent(asked)),
};

/** It answers 200 with the route, or 404, and tells in a header which URL it was sent. */
async function upstream(router) {
  const server = http.createServer(({ url }, response) => {
    const route = router(url.slice(1).replace(/\?.*/, ''));
    response.writeHead(route ? 200 : 404, { 'x-url': url }).end(route);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close());
  return `<revproxy to="http://127.0.0.1:${server.address().port}"/>`;
}

const same = (name) => name;
const ENDINGS = [same, same, (url) => (url.endsWith('/') ? url.slice(0, -1) : `${url}/`)];
const escaped = (name) => `%${name.charCodeAt(0).toString(16)}${name.slice(1)}`;
const CASES = [
  same,
  (name) => name.toUpperCase(),
  (name) => name.toLowerCase(),
  (name) => name[0].toUpperCase() + name.slice(1),
];
const PARAMETERS = [same, same, escaped, (name) => `${name};x`, (name) => `${name};jsessionid=1;y`];
const DETOURS = [
  'pub/..;/',
  'pub;x/..;y/',
  '.;/',
  ';x/',
  'pub/%2e%2e;/',
  'pub;a%2Fb/..;/',
  ';a%2Fb/',
  'pub%2F..%2F',
  'pub%5C..%5C',
].map((detour) => (name) => detour + name);
const DIALECTS = {
  express: { names: CASES, slashes: ['/'], endings: ENDINGS },
  tomcat: {
    names: [...PARAMETERS, ...PARAMETERS, ...DETOURS],
    slashes: ['/', '/', '/', '//', '%2F', '%5C', '%5c'],
    endings: ENDINGS,
  },
  django: {
    names: [same, same, escaped],
    slashes: ['/', '%2F', '%2f'],
    endings: [same, (url) => url.replace(/\/$/, '%2F')],
  },
};

/** A route in a spelling that this kind of upstream mostly reads as that route. */
function spelled({ names, slashes, endings }) {
  const three = (choices) => fc.array(fc.constantFrom(...choices), { minLength: 3, maxLength: 3 });
  return build(
    (route, respell, joints, ending, query) => {
      const segments = withoutFinalSlash(route).split('/');
      const joined = segments.map((name, at) => (at ? joints[at] : '') + respell[at](name)).join('');
      return { route, asked: ending(joined + (route.endsWith('/') ? '/' : '')), query };
    },
    fc.constantFrom(...ROUTES),
    three(names),
    three(slashes),
    fc.constantFrom(...endings),
    fc.constantFrom('', '?To=%2Fadmin;x'),
  );
}

const LIMIT = { xml: '<ratelimit requests="2" seconds="3600"/>' };
const routeGuard = fc.constantFrom(PASSWORD, PASSWORD, LIMIT, LIMIT, ADDRESS, FORBIDDEN);
const routeRule = fc.oneof(
  build(
    (top, bySite, guard) => ({
      covers: (route) => `${route}/`.startsWith(`${top}/`),
      guard,
      site: bySite && top,
      xml: bySite ? inSite(top, guard.xml) : onPath(`${top}(/.*)?`, guard.xml),
    }),
    fc.constantFrom('admin', 'admin/users', 'my', 'my/login', 'Reports'),
    fc.boolean(),
    routeGuard,
  ),
  build(
    (one, guard) => ({ covers: (route) => route === one, guard, xml: onPath(one, guard.xml) }),
    fc.constantFrom(...ROUTES),
    routeGuard,
  ),
);

test.each(Object.keys(ROUTERS))(
  'before an upstream that routes like %s, a rule holds for every spelling',
  async (kind) => {
    const proxy = await upstream(ROUTERS[kind]);
    const ruleSets = fc
      .array(routeRule, { minLength: 1, maxLength: 3, size: 'max' })
      .map((rules) => shown({ rules, xml: rules.map(({ xml }) => xml).join('\n') }));
    const requests = fc.array(spelled(DIALECTS[kind]), { minLength: 1, maxLength: 30, size: 'max' });
    const seen = { closed: 0, limited: 0, admitted: 0, untouched: 0 };

    const property = fc.asyncProperty(ruleSets, requests, async ({ rules, xml }, all) => {
      const made = await site({ loads: ['*'], host: xml + proxy });
      let clients = 0;
      // Each has its own address, and so its own tokens.
      const fresh = (client) => ({ ...client, remoteAddress: client.remoteAddress.replace(/\d+$/, ++clients) });

      for (const { route, asked, query } of all.filter((one) => ROUTERS[kind](one.asked) === one.route)) {
        // A <site> answers its own path without the final slash by a redirect.
        if (rules.some((rule) => rule.site === decodeURI(asked).replaceAll('//', '/'))) continue;
        const url = `/${asked}${query}`;
        const guards = rules.filter((rule) => rule.covers(route)).map(({ guard }) => guard);
        const barriers = guards.filter((guard) => guard !== LIMIT);
        if (barriers.length > 0) {
          seen.closed++;
          const { status } = await made.get(url, fresh(STRANGER));
          expect(
            barriers.map((guard) => (guard === PASSWORD ? 401 : 403)),
            `a stranger at ${url}`,
          ).toContain(status);
        }
        if (guards.includes(FORBIDDEN)) continue;

        const client = fresh(barriers.length > 0 ? MEMBER : STRANGER);
        const response = await made.get(url, client);
        seen[guards.length > 0 ? 'admitted' : 'untouched']++;
        expect(received(response), `${url} (${response.status})`).toBe(route);
        expect(response.headers['x-url']).toBe(url);

        if (!guards.includes(LIMIT)) continue;
        seen.limited++;
        const statuses = [(await made.get(`/${route}`, client)).status, (await made.get(url, client)).status];
        expect(statuses, `${url} costs one token`).toEqual([200, 429]);
      }
      await made.server.close();
    });
    await fc.assert(property, seeded(15));
    for (const [what, count] of Object.entries(seen)) expect(count, what).toBeGreaterThan(10);
  },
);
