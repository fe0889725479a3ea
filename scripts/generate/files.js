// The generated files. In the manual and the man page, only the lines between two marker comments are generated.
import fs from 'node:fs';
import { importBuiltIns } from '../../dist/src/config/loader/built-ins.js';
import { declarationsOf } from '../../dist/src/config/schema/schema.js';
import { IGNORED_SETTINGS, SETTING_ELEMENTS } from '../../dist/src/config/server-settings.js';
import { markdown, roff } from './formats.js';
import { attributeTables, elementTables, extensionTables, settingsTable } from './tables.js';

export const ROOT = new URL('../../', import.meta.url);

export const read = (file) => fs.readFileSync(new URL(file, ROOT), 'utf8');

const filesIn = (folder, suffix) =>
  fs
    .readdirSync(new URL(folder, ROOT), { recursive: true })
    .filter((name) => name.endsWith(suffix))
    .map((name) => folder + name);

const MAN_PAGE = 'man/ozoned.conf.5';
const MAN_BLOCK = /^(\.\\" generated: (\S+).*\n)[\s\S]*?^(?=\.\\" end generated$)/gm;
const MARKDOWN_BLOCK = /^(<!-- generated: (\S+) .*\n)[\s\S]*?^(?=<!-- end generated -->$)/gm;

/** Maps each generated file to the text that it should have. */
export async function generatedFiles() {
  const builtIns = await importBuiltIns();
  const { children: core } = declarationsOf({ builtIns }).server;
  const settings = Object.entries(SETTING_ELEMENTS).filter(([tag]) => !(tag in IGNORED_SETTINGS));
  const ignored = Object.keys(IGNORED_SETTINGS).map((tag) => `\`<${tag}>\``);
  const ignoredNote = `These Ocsigen settings are accepted and ignored: ${ignored.join(', ')}.`;
  const coreTables = (...names) =>
    elementTables(
      'Element',
      names.map((name) => [name, core[name]]),
    );

  const manBlocks = {
    settings: roff([
      settingsTable(settings),
      ignoredNote,
      ...elementTables('Setting', settings).slice(1),
      ...coreTables(...Object.keys(core).filter((name) => !(name in SETTING_ELEMENTS) && !OWN_SECTION.includes(name))),
    ]),
    loading: roff(coreTables('extension', 'require', 'library').filter(({ relation }) => relation !== 'Inside')),
    hosts: roff(
      elementTables('Element', [
        ['host', { ...core.host, children: undefined }],
        ['site', { ...core.host.children.site, children: undefined }],
      ]),
    ),
    extensions: builtIns.map((one) => `.SS ${one.name}\n${roff(extensionTables(one))}`).join(''),
  };
  const pageBlocks = {
    settings: markdown([settingsTable(settings), ignoredNote]),
    host: markdown(attributeTables([['host', core.host]])),
    expect: markdown(attributeTables([['expect', core.expect]])),
    ...Object.fromEntries(builtIns.map((one) => [one.name, markdown(withPatternLink(extensionTables(one)))])),
  };
  return new Map([
    ['extensions/catalog.ts', catalog(builtIns)],
    ...fill([MAN_PAGE], MAN_BLOCK, manBlocks),
    ...fill(filesIn('docs/', '.md'), MARKDOWN_BLOCK, pageBlocks),
  ]);
}

function withPatternLink(parts) {
  const hasPatterns = parts.some(({ rows = [] }) => rows.some(({ text }) => /\bA (pattern|template)\b/.test(text)));
  return hasPatterns ? [...parts, 'See [Patterns and templates](../configuration.md#patterns-and-templates).'] : parts;
}

/** The elements of `<server>` that the man page describes apart from the settings. */
const OWN_SECTION = ['extension', 'require', 'library', 'host'];

/** Puts each block between its markers, in whichever of the files has them. */
function fill(files, markers, blocks) {
  const unplaced = new Set(Object.keys(blocks));
  const filled = files.map((file) => [
    file,
    read(file).replace(markers, (_, start, name) => {
      if (!unplaced.delete(name)) throw new Error(`${file}: the generated block "${name}" is unknown or repeated`);
      return start + blocks[name];
    }),
  ]);
  const [name] = unplaced;
  if (name) {
    throw new Error(
      `nothing has the generated block "${name}". A page in docs/ marks its place with these lines:\n` +
        `<!-- generated: ${name} (npm run generate) -->\n<!-- end generated -->`,
    );
  }
  return filled;
}

function catalog(builtIns) {
  const list = (names) => `[${names.map((name) => `'${name}'`).join(', ')}]`;
  const tagsOf = ({ tags = {} }) => Object.keys(tags);
  const readsUserFiles = ({ name }) =>
    filesIn(`extensions/${name}/`, '.ts').some((file) => /\bcompileUserFile\(/.test(read(file)));
  const userSafe = builtIns.filter(({ tags = {} }) => Object.values(tags).some((tag) => tag.userSafe));
  return `// Written by \`npm run generate\` from the extensions' declarations. Do not edit.
// biome-ignore-all format: one line for each extension

/** The tags of each built-in, so that the server imports only the extensions in use. */
export const TAGS: Readonly<Record<string, readonly string[]>> = {
${builtIns.map((one) => `  ${one.name}: ${list(tagsOf(one))},`).join('\n')}
};

/** The tags that read users' files. Those are compiled while the server is serving, which is too late to load anything. */
export const TAGS_FOR_USERS: readonly string[] = ${list(builtIns.filter(readsUserFiles).flatMap(tagsOf))};

/** The built-ins that have a tag which may stand in a user's file. */
export const USER_SAFE: readonly string[] = ${list(userSafe.map(({ name }) => name))};
`;
}
