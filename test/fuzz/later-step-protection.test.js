import fc from 'fast-check';
import { expect, test } from 'vitest';
import { freshness, writeFiles } from '../support/files.js';
import { seeded } from '../support/seeded.js';
import { site } from '../support/site.js';
import { unpaced } from '../support/unpaced.js';

// Each file holds its own name. What a user's file protects is found by asking a server that has no later step: it is
// what a member gets under some URL, and a stranger under none.

const FOLDERS = ['', 'a/', 'b/', 'a/a/', 'a/b/', 'b/a/', 'b/b/'];
const FILES = FOLDERS.flatMap((folder) => [`${folder}index.html`, `${folder}x.txt`]);
const foldersTo = (depth) =>
  depth === 0 ? [''] : ['', ...foldersTo(depth - 1).flatMap((it) => [`a/${it}`, `b/${it}`])];
const urlsTo = (depth) => foldersTo(depth).flatMap((folder) => [folder, `${folder}index.html`, `${folder}x.txt`]);
const MEMBER = { headers: { authorization: 'Basic YTpi' }, remoteAddress: '10.0.0.1' };

const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const INSIDE = '<ip value="10.0.0.0/8"/>';
const name = fc.constantFrom('a', 'b');
const folder = fc.constantFrom('a', 'b', 'a/b', 'b/a');

const serving = fc.oneof(
  fc.oneof(folder, fc.constant('.')).map((dir) => `<static dir="${dir}"/>`),
  folder.map((dir) => `<static regexp="(.*)" dest="${dir}/\\1"/>`),
  fc.tuple(name, folder).map(([from, dir]) => `<static regexp="${from}/(.*)" dest="${dir}/\\1"/>`),
);
const guard = fc.oneof(
  { weight: 3, arbitrary: fc.constant(LOGIN) },
  fc.constant(`<if><not>${INSIDE}</not><then><forbidden/></then></if>`),
  fc.constant(`<if><not>${INSIDE}</not><then><nextsite/></then></if>`),
  name.map((one) => `<if><path regexp="${one}/.*"/><then>${LOGIN}</then></if>`),
  serving.map((step) => `<if>${INSIDE}<then>${step}</then></if>`),
);
const rewrite = name.map((to) => `<rewrite regexp="(.*)" url="${to}/\\1" continue="true"/>`);
const inSite = (steps) => fc.tuple(name, steps).map(([path, inside]) => `<site path="${path}">${inside}</site>`);
const several = (...kinds) =>
  fc.array(fc.oneof(...kinds), { minLength: 1, maxLength: 3, size: 'max' }).map((steps) => steps.join(''));
const leaf = several(guard, guard, serving, serving, rewrite);
const rules = fc
  .tuple(several(inSite(leaf), inSite(several(inSite(leaf), serving, guard)), rewrite), several(serving, inSite(leaf)))
  .map((parts) => parts.join(''));

const USERCONF = `<userconf regexp="~([^/]+)/(.*)" conf="@ROOT@/\\1/.ocsigen" prefix="~\\1" url="\\2" localpath="@ROOT@/\\1/public_html"/>`;
const LATER = '<static regexp="~([^/]+)/(.*)" dest="@ROOT@/\\1/public_html/\\2"/>';

async function servers() {
  // One user gets thousands of requests here. Held to their share of the processor, they would mostly wait.
  unpaced();
  const made = await site({
    loads: ['userconf'],
    hosts: `<host hostfilter="alone">${USERCONF}</host>
      <host hostfilter="classic">${USERCONF}${LATER}</host>
      <host hostfilter="next-host">${USERCONF}</host><host hostfilter="next-host">${LATER}</host>
      <host hostfilter="userdirs"><userdirs homes="@ROOT@"/>${LATER}</host>`,
    files: Object.fromEntries([
      ...[...FILES, 'free/x.txt'].map((file) => [`ann/public_html/${file}`, file]),
      // These users have Ann's rules and one of her files each.
      ...FILES.flatMap((file, index) => [
        [`u${index}/public_html/${file}`, file],
        [`u${index}/.ocsigen`, { link: '../ann/.ocsigen' }],
      ]),
    ]),
  });
  const get = (host, url, client) => made.get(`http://${host}/~ann/${url}`, client);
  return {
    get,
    async publish(text) {
      writeFiles(made.root, { 'ann/.ocsigen': text });
      await freshness();
    },
    async obtained(host, client, user = 'ann', depth = 3) {
      const responses = await Promise.all(
        urlsTo(depth).map((url) => made.get(`http://${host}/~${user}/${url}`, client)),
      );
      return responses.map(({ status, body }) => status === 200 && body);
    },
  };
}

test("what a user's file keeps from strangers, no later step gives them", async () => {
  const { publish, obtained } = await servers();
  let protectedFiles = 0;
  const property = fc.asyncProperty(rules, async (text) => {
    await publish(text);
    const open = await obtained('alone');
    const secret = (await obtained('alone', MEMBER)).filter((file) => file && !open.includes(file));
    protectedFiles += secret.length;
    // Under <userdirs> a site's rewrite outlasts it, so the user's own rewrite can lead past their own test on the path.
    const publishesMore = /<path.*<rewrite/.test(text);
    for (const host of ['classic', 'next-host', ...(publishesMore ? [] : ['userdirs'])]) {
      for (const file of new Set((await obtained(host)).filter((one) => secret.includes(one)))) {
        // The rules may publish it after all, under a longer URL or one at which another file is found first.
        expect(await obtained('alone', {}, `u${FILES.indexOf(file)}`, 5), `${file} on ${host}`).toContain(file);
      }
    }
  });
  await fc.assert(property, seeded(60));
  expect(protectedFiles).toBeGreaterThan(20);
});

test('a file that no rule concerns is served by the later step', async () => {
  const { publish, get } = await servers();
  const apart = several(inSite(leaf), inSite(several(inSite(leaf), guard))).filter((text) => !text.includes('dir="."'));
  const property = fc.asyncProperty(apart, fc.option(rewrite, { nil: '' }), async (text, first) => {
    await publish(first + text);
    const { status, body } = await get('classic', 'free/x.txt');
    // After a rewrite, the URL itself may be one that is guarded.
    if (first && (await get('alone', 'free/x.txt')).status !== 404) return;
    if (!first || !text.includes(`<site path="${/url="(.)/.exec(first)[1]}">`))
      expect([status, body]).toEqual([200, 'free/x.txt']);
  });
  await fc.assert(property, seeded(60));
});
