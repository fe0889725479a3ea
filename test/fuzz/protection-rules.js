// What the protection properties share: a small site, and rules that know which of its files their author meant to close.
import { once } from 'node:events';
import fs from 'node:fs';
import fc from 'fast-check';
import { end, record, STDOUT } from '../extensions/fastcgi-records.js';
import { fastCgiServer } from '../extensions/fastcgi-server.js';

// Only indexes share a name, so no alias puts one file at another's URL.
const TREE = {
  '': ['diary.html', 'notes.txt', 'admin.php'],
  'blog/': ['index.html', 'post.html', 'feed.txt'],
  'blog/drafts/': ['index.php', 'next.html', 'ideas.txt'],
  'blog/drafts/old/': ['index.html', 'edit.php'],
  'club/': ['index.php', 'list.txt', 'login.php'],
  'club/photos/': ['index.html', 'trip.html'],
};
export const FOLDERS = Object.keys(TREE).slice(1);
export const FILES = Object.entries(TREE).flatMap(([folder, names]) => names.map((name) => folder + name));
export const folderOf = (path) => path.replace(/[^/]*$/, '');
export const isIndex = (file) => /\bindex\.\w+$/.test(file);
export const isScript = (file) => file.endsWith('.php');

/** The paths that name a file in its own folder. */
export const spellings = (file) => [
  file,
  ...(isIndex(file) ? [folderOf(file)] : []),
  ...(isScript(file) ? [`${file}/7`, `${file}/`] : []),
];

export const STRANGER = { remoteAddress: '192.0.2.1' };
export const MEMBER = { remoteAddress: '10.0.0.1', headers: { authorization: 'Basic YTpi' } };

export const PASSWORD = { xml: '<authbasic realm="r"><plain login="a" password="b"/></authbasic>', admits: MEMBER };
export const ADDRESS = { xml: '<if><not><ip value="10.0.0.0/8"/></not><then><forbidden/></then></if>', admits: MEMBER };
export const FORBIDDEN = { xml: '<forbidden/>' };

export const folder = fc.constantFrom(...FOLDERS);
export const file = fc.constantFrom(...FILES);
export const guard = fc.constantFrom(PASSWORD, PASSWORD, ADDRESS, FORBIDDEN);
export const extension = fc.constantFrom('html', 'txt', 'php');
export const folderOrTop = fc.constantFrom('', ...FOLDERS);

export const literal = (path) => path.replaceAll('.', '\\.');
export const inSite = (path, xml) => (path ? `<site path="${path.replace(/\/$/, '')}">${xml}</site>` : xml);
export const onPath = (pattern, xml) => `<if><path regexp="${pattern}"/><then>${xml}</then></if>`;
export const build = (make, ...parts) => fc.tuple(...parts).map((chosen) => make(...chosen));

/** `covers(path)` is the author's intent. `names` is the folder or file that an alias would name to publish it anyway. */
export const wholeFolder = (names) => ({ names, covers: (path) => path.startsWith(names) });
export const oneFile = (names) => ({ names, covers: (path) => path === names });
export const oneType = (within, type) => ({ covers: (path) => path.startsWith(within) && path.endsWith(`.${type}`) });

const folderRule = build(
  (write, path, guard) => ({ ...wholeFolder(path), guard, xml: write(path, guard.xml) }),
  fc.constantFrom(
    inSite,
    (path, xml) => path.split('/').reduceRight((inner, name) => inSite(name, inner), xml),
    (path, xml) => onPath(`${path}.*`, xml),
    (path, xml) => onPath(`${path.slice(0, -1)}(/.*)?`, xml),
  ),
  folder,
  guard,
);

const fileRule = build(
  (write, path, guard) => ({ ...oneFile(path), guard, xml: write(path, guard.xml) }),
  fc.constantFrom(
    (path, xml) => onPath(literal(path), xml),
    (path, xml) => inSite(folderOf(path), onPath(literal(path.slice(folderOf(path).length)), xml)),
  ),
  file,
  guard,
);

const typeRule = build(
  (bySite, within, type, guard) => ({
    ...oneType(within, type),
    guard,
    xml: bySite ? inSite(within, onPath(`.*\\.${type}`, guard.xml)) : onPath(`${within}.*\\.${type}`, guard.xml),
  }),
  fc.boolean(),
  folderOrTop,
  extension,
  guard,
);

/** Closes a folder but for its front page, which is open as `FOLDER/` and may be refused under its file's name. */
const allowList = build(
  (path, guard) => ({
    names: path,
    covers: (other) => other.startsWith(path) && other !== path,
    spares: (other) => isIndex(other) && folderOf(other) === path,
    guard,
    xml: inSite(path, `<if><not><path regexp=""/></not><then>${guard.xml}</then></if>`),
  }),
  folder,
  guard,
);

export const pathRule = fc.oneof(folderRule, folderRule, fileRule, fileRule, typeRule, allowList);
export const closes = (rule, file) => rule.covers(file) && !rule.spares?.(file);

/** Files hold their own names. */
export const received = ({ status, body }) => (status === 200 ? body : undefined);

/** A FastCGI server that answers with the script's text. */
export async function scriptServer(socketFile) {
  const { server } = fastCgiServer((socket, { params }) => {
    const response = `content-type: text/plain\n\n${fs.readFileSync(params.SCRIPT_FILENAME)}`;
    socket.end(Buffer.concat([record(STDOUT, response), end()]));
  });
  await once(server.listen(socketFile), 'listening');
  return server;
}
