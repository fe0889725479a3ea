// A user's site is generated from its author's intent: rules that close files, and aliases and links that give files more
// URLs. The oracle reads only that intent. It never asks the server what is protected.
import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { writeFiles } from '../support/files.js';
import { seeded } from '../support/seeded.js';
import { site } from '../support/site.js';
import { unpaced } from '../support/unpaced.js';
import {
  ADDRESS,
  build,
  closes,
  extension,
  FILES,
  file,
  folder,
  folderOrTop,
  inSite,
  isIndex,
  isScript,
  MEMBER,
  oneFile,
  oneType,
  PASSWORD,
  pathRule,
  received,
  STRANGER,
  scriptServer,
  spellings,
  wholeFolder,
} from './protection-rules.js';

const hiding = (tag, inside) => `<${tag}>${inside}</${tag}>`;
const hider = fc.constantFrom('hidefile', 'forbidfile');
const hidingRule = fc.oneof(
  build(
    (tag, within, type) => ({
      ...oneType(within, type),
      xml: inSite(within, hiding(tag, `<extension ext="${type}"/>`)),
    }),
    hider,
    folderOrTop,
    extension,
  ),
  build(
    (tag, name) => ({ ...oneFile(name), xml: hiding(tag, `<file file="${path.basename(name)}"/>`) }),
    hider,
    file.filter((name) => !isIndex(name)),
  ),
  build(
    (tag, name) => ({ ...wholeFolder(name), xml: hiding(tag, `<regexp regexp=".*/${path.basename(name)}(/.*)?"/>`) }),
    hider,
    folder,
  ),
);
const htaccess = folder.map((name) => ({ ...wholeFolder(name), xml: '', htaccess: `${name}.htaccess` }));

// An alias has `urlOf(path)`, and `names` the folder or file that it serves. It is generated as a function of a fresh name.
const below = (from, to) => ({
  names: to,
  urlOf: (own) => (own.startsWith(to) ? from + own.slice(to.length) : undefined),
});
const staticDir = (to) => `<static dir="${to.slice(0, -1) || '.'}"/>`;
const rewrite = (from, to, continues) => ({
  rewrites: true,
  continues,
  xml: `<rewrite regexp="${from}" url="${to}"${continues ? ' continue="true"' : ''}/>`,
});

const alias = fc.oneof(
  build((to) => (name) => ({ ...below(`${name}/`, to), xml: inSite(name, staticDir(to)) }), folderOrTop),
  build((to) => () => ({ ...below('', to), atTop: true, xml: staticDir(to) }), folder),
  build(
    (to) => (name) => ({ ...below(`${name}/`, to), xml: `<static regexp="${name}/(.*)" dest="${to || './'}\\1"/>` }),
    folderOrTop,
  ),
  build(
    (to, continues) => (name) => ({ ...below(`${name}/`, to), ...rewrite(`${name}/(.*)`, `${to}\\1`, continues) }),
    folderOrTop,
    fc.boolean(),
  ),
  build(
    (to) => (name) => ({
      ...below(`${name}/`, to),
      rewrites: true,
      xml: inSite(name, rewrite('(.*)', `${to}\\1`).xml),
    }),
    folderOrTop,
  ),
);

const CLEAN = '((?:.*/)?[a-z]+)';
const cleanUrls = build(
  (type, write) => ({
    urlOf: (own) => new RegExp(`^${CLEAN}\\.${type}$`).exec(own)?.[1],
    ...write(`\\1.${type}`),
  }),
  fc.constantFrom('html', 'php'),
  fc.constantFrom(
    (to) => rewrite(CLEAN, to, true),
    (to) => rewrite(CLEAN, to, false),
    (to) => ({ ...rewrite(CLEAN, to, true), xml: `<ifnotfound>${rewrite(CLEAN, to, true).xml}</ifnotfound>` }),
    (to) => ({ xml: `<static regexp="${CLEAN}" dest="${to}"/>` }),
  ),
);

/** A folder that is served only behind a rule. It is a rule and an alias at once. */
const door = build(
  (to, guard) => (name) => ({
    ...wholeFolder(to),
    ...below(`${name}/`, to),
    isDoor: true,
    guard,
    xml: inSite(name, guard.xml + staticDir(to)),
  }),
  folder,
  fc.constantFrom(PASSWORD, ADDRESS),
);

const link = build(
  (within, to) => (name) => {
    const at = within + name + (to.endsWith('/') ? '/' : isScript(to) ? '.php' : '');
    return { at, to, ...below(at, to) };
  },
  fc.oneof(fc.constant(''), folder),
  fc.oneof(folder, folder, file),
);

const named = (prefix, kind, maxLength) =>
  fc.array(kind, { maxLength, size: 'max' }).map((makers) => makers.map((make, index) => make(prefix + index)));

const userSite = fc
  .record({
    rules: fc.array(fc.oneof({ weight: 5, arbitrary: pathRule }, { weight: 2, arbitrary: hidingRule }, htaccess), {
      maxLength: 3,
      size: 'max',
    }),
    doors: fc.oneof(fc.constant([]), named('door', door, 2)),
    aliases: named('alias', alias, 3),
    clean: fc.option(cleanUrls, { freq: 2 }),
    links: named('link', link, 2),
    linkedTop: fc.boolean(),
    linkedFolder: fc.option(folder, { freq: 2 }),
    servesItself: fc.boolean(),
    order: fc.shuffledSubarray([0, 1, 2, 3, 4, 5, 6, 7, 8], { minLength: 9 }),
  })
  .map(({ rules, doors, aliases, clean, order, ...rest }) => {
    const steps = [...rules, ...doors, ...aliases, ...(clean ? [clean] : [])];
    const text = (list) =>
      `${list.map(({ xml }) => xml).join('\n')}\n${rest.servesItself ? staticDir('') : '<!-- end -->'}`;
    const user = {
      ...rest,
      rules: steps.filter((step) => step.covers),
      aliases: steps.filter((step) => step.urlOf),
      rulesFirst: text(steps),
      shuffled: text(order.flatMap((index) => steps[index] ?? [])),
    };
    return { ...user, [fc.toStringMethod]: () => JSON.stringify(specialFiles(user, user.shuffled), null, 1) };
  });

/** All of a home but its pages, in an order in which it can be written. */
function specialFiles({ rules, links, linkedTop, linkedFolder }, text) {
  const inside = (name) => `public_html/${name}`.replace(/\/$/, '');
  return Object.fromEntries([
    ['.ocsigen', text],
    ...(linkedTop ? [['public_html', { link: 'site' }]] : []),
    ...(linkedFolder ? [[inside(linkedFolder), { link: `@ROOT@/moved/${path.basename(linkedFolder)}` }]] : []),
    ...links.map(({ at, to }) => [inside(at), { link: /\/./.test(at) ? `@ROOT@/${inside(to)}` : to }]),
    ...rules.filter((rule) => rule.htaccess).map((rule) => [inside(rule.htaccess), 'Require all denied\n']),
  ]);
}

function writeHome(home, user, text) {
  writeFiles(home, { 'site/': '', [`moved/${path.basename(user.linkedFolder ?? 'none')}/`]: '' });
  writeFiles(home, specialFiles(user, text));
  writeFiles(home, Object.fromEntries(FILES.map((name) => [`public_html/${name}`, name])));
}

/**
 * Every way to ask for every file. `paths` are those that it passes on the way. One that `works` would get the file if
 * there were no rules; the others are only asked for to see that they give nothing away.
 */
function* visits({ aliases, links, servesItself }, layout) {
  for (const name of FILES) {
    for (const own of spellings(name)) {
      const hasPathInfo = own.length > name.length;
      for (const link of [undefined, ...links]) {
        const linked = link ? link.urlOf(own) : own;
        if (linked === undefined) continue;
        for (const alias of [undefined, ...aliases]) {
          const url = alias ? alias.urlOf(linked) : linked;
          if (url === undefined) continue;
          // A user's script runs only at its own path. Without <userdirs> it is a plain file, and no index.
          const served = !isScript(name) || (layout.isUserdirs ? !link && (!alias || alias.rewrites) : own === name);
          const rewriteHolds = !alias?.continues || layout.isUserdirs || servesItself;
          const sharesUrl = url === '' || (alias?.atTop && isIndex(name) && !url.includes('/'));
          const paths = [own, linked, ...(hasPathInfo ? [name] : [])];
          yield { name, url, alias, paths, works: served && rewriteHolds && !sharesUrl };
        }
      }
    }
  }
}

/** An alias that names what a rule closes, or something in it, publishes that on purpose. */
const overrides = (alias, rule) =>
  alias !== rule && rule.names && alias.names?.startsWith(rule.names) && !(alias.rewrites && rule.isDoor);

function oracle(user, text, layout) {
  const rules = user.rules.filter((rule) => layout.isUserdirs || !rule.htaccess);
  // Files that are hidden only after a door are hidden from everyone else.
  const comesFirst = (alias, rule) => alias.isDoor && !rule.guard && text.indexOf(alias.xml) < text.indexOf(rule.xml);
  const isPublished = (name, rule, client) =>
    user.aliases.some(
      (alias) =>
        (overrides(alias, rule) || comesFirst(alias, rule)) &&
        name.startsWith(alias.names) &&
        (!alias.isDoor || client === MEMBER),
    );
  const inTheWay = ({ name, paths }) => rules.filter((rule) => closes(rule, name) || paths.some(rule.covers));
  const binds = (rule, name, client) =>
    closes(rule, name) && rule.guard?.admits !== client && !isPublished(name, rule, client);
  return {
    isClosed: (name, client) => rules.some((rule) => binds(rule, name, client)),
    isOwed: (visit, client) =>
      visit.works &&
      inTheWay(visit).every((rule) => rule.guard?.admits === client && (!rule.isDoor || rule === visit.alias)),
    asksPassword: (visit, client) =>
      visit.works &&
      rules.some((rule) => binds(rule, visit.name, client)) &&
      inTheWay(visit).every((rule) => rule.guard === PASSWORD && (!rule.isDoor || rule === visit.alias)),
  };
}

const USERCONF = `<userconf regexp="~([^/]+)/(.*)" conf="@ROOT@/\\1/.ocsigen" prefix="~\\1" url="\\2" localpath="@ROOT@/\\1/public_html"/>`;
const LATER = '<static regexp="~([^/]+)/(.*)" dest="@ROOT@/\\1/public_html/\\2"/>';

test.each([
  {
    title: '<userdirs>',
    isUserdirs: true,
    hosts: `<host><userdirs homes="@ROOT@" php="unix:@ROOT@/\\1.sock"/>${LATER}</host>`,
  },
  { title: '<userconf> and a later <static>', hosts: `<host>${USERCONF}${LATER}</host>` },
])('under $title, a file goes to those whom its author meant, whatever its URL', async (layout) => {
  // A user gets hundreds of requests at once here. Held to their share of the processor, they would mostly wait.
  unpaced();
  const { root, get } = await site({
    loads: ['userconf', 'staticmod', 'extendconfiguration', 'accesscontrol', 'authbasic', 'rewritemod'],
    hosts: layout.hosts,
  });
  const seen = { users: 0, reordered: 0, closed: 0, owed: 0, challenged: 0 };

  /** Each version gets an account of its own, so that no cache has to expire. */
  async function publish(user, text) {
    const account = `u${seen.users++}`;
    writeHome(`${root}/${account}`, user, text);
    return (await get(`/~${account}/-`)).status === 500 ? undefined : account;
  }

  const property = fc.asyncProperty(userSite, async (user) => {
    const reordered = await publish(user, user.shuffled);
    if (reordered) seen.reordered++;
    const account = reordered ?? (await publish(user, user.rulesFirst));
    expect(account, `with its rules first, the file must load:\n${user.rulesFirst}`).toBeDefined();
    const pool = await scriptServer(`${root}/${account}.sock`);
    const { isClosed, isOwed, asksPassword } = oracle(user, reordered ? user.shuffled : user.rulesFirst, layout);
    const faults = [];

    async function judge(visit, client) {
      const response = await get(`/~${account}/${visit.url}`, client);
      const who = client === MEMBER ? 'a member' : 'a stranger';
      const fault = (what) => faults.push(`${who} ${what} at ${visit.url} (${response.status})`);
      const got = received(response);
      if (isClosed(visit.name, client)) seen.closed++;
      if (got && isClosed(got, client)) fault(`gets ${got}`);
      else if (isOwed(visit, client)) {
        seen.owed++;
        if (got !== visit.name) fault(`does not get ${visit.name}`);
      } else if (asksPassword(visit, client)) {
        seen.challenged++;
        if (response.status !== 401 || !response.headers['www-authenticate']) fault('is not asked for the password');
      }
    }

    await Promise.all([...visits(user, layout)].flatMap((visit) => [judge(visit, STRANGER), judge(visit, MEMBER)]));
    pool.close();
    fs.rmSync(`${root}/${account}`, { recursive: true });
    expect(faults.sort().join('\n'), reordered ? '' : `as\n${user.rulesFirst}\n`).toBe('');
  });
  await fc.assert(property, seeded(25));
  for (const [what, count] of Object.entries(seen)) expect(count, what).toBeGreaterThan(10);
});
