import { expect, test } from 'vitest';
import { refusal } from '../../chain/steps.js';
import { spawned } from '../../support/command.js';
import { tempTree } from '../../support/files.js';
import { configuration } from '../../support/site.js';

const BY_TAG = { loads: ['appmod'], host: '<app module="@ROOT@/a.mjs"/>' };

/** The message for the first of these files, with the temporary folder taken out. */
async function message(files, parts = { server: `<extension module="@ROOT@/${Object.keys(files)[0]}"/>` }) {
  return (await refusal({ files, ...parts })).replace(/\/\S*\/ozoned-\w+\//g, '');
}

test.each([
  ['a.mjs', '\nconst a = 1 two;', 'a.mjs:2:13', 'const a = 1 two;', '            ^^^'],
  ['a.cjs', '\nconst a = 1 two;', 'a.cjs:2:13', 'const a = 1 two;', '            ^^^'],
  ['a.js', 'export {};\r\n\tconst a = 1 two;\r\n', 'a.js:2:14', ' const a = 1 two;', '             ^^^'],
  ['a.ts', '\nconst a: = 1;', 'a.ts:2:10', 'const a: = 1;', '         ^'],
  ['a.ts', 'let a: 1;\n  let a: 2;', 'a.ts:2:3', '  let a: 2;', '  ^^^^^^^^^'],
  ['a.mjs', "\nimport { fond } from 'ozoned';", 'a.mjs:2:10', "import { fond } from 'ozoned';", '         ^^^^'],
  ['a.mjs', '\nconst a = missing;', 'a.mjs:2:11', 'const a = missing;', '          ^'],
  ['a.mjs', '\nJSON.parse("{");', 'a.mjs:2:6', 'JSON.parse("{");', '     ^'],
])('an error in %s holding %j shows that code, and not the XML', async (name, code, place, line, marks) => {
  const [first, ...excerpt] = (await message({ [name]: code })).split('\n');
  expect(first).toMatch(new RegExp(`^${place}: \\w`));
  expect(excerpt).toEqual([`    2 | ${line}`, `      | ${marks}`]);
});

test.each([
  ['a.mjs', "import './b.mjs'; import './sloppy.js';", 'b.mjs'],
  ['a.cjs', "require('./b.js');", 'b.js'],
  ['a.ts', "import './b.js';", 'b.ts'],
  ['a.mjs', "import './node_modules/p/b.ts';", 'node_modules/p/b.ts'],
])('an error below %s holding %j shows the imported file', async (name, code, imported) => {
  const text = await message({ [name]: code, [imported]: '\n\nconst = 1;', 'sloppy.js': 'with ({}) {}' });
  expect(text).toMatch(
    new RegExp(`^${imported}:3:\\d+: .*\n    3 \\| const = 1;\n.*\\^\n.* while loading ${name}\\.$`),
  );
});

test.each([[['check']], [[]]])('the command %j shows an error in CommonJS that an ES module imports', async (args) => {
  const root = tempTree({
    'a.conf': configuration({ server: '<extension module="a.mjs"/><extension name="staticmod"/>' }),
    'a.mjs': "import './b.cjs';",
    'b.cjs': 'const = 1;',
  });
  const output = expect.stringMatching(/^\S+b\.cjs:1:7: .*\n {4}1 \| const = 1;\n.*\^\n.*a\.mjs\.\n$/);
  expect(await spawned([...args, '-c', 'a.conf'], root)).toEqual({ code: 1, output });
});

test('a module that a tag imports is shown in the same way', async () => {
  expect(await message({ 'a.mjs': 'const = 1;' }, BY_TAG)).toMatch(/^a\.mjs:1:7: .*\n {4}1 \| const = 1;\n.*\^$/);
});

test('a file that ends too early is blamed at its end', async () => {
  expect(await message({ 'a.mjs': 'export default {\n  name: "a",\n' })).toMatch(
    /^a\.mjs:3:1: Unexpected end of input/,
  );
});
