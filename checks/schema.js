// The schema under a real validator: it must pass what ozoned loads, and refuse mistakes. Needs xmllint.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { parse as parseYaml } from 'yaml';
import { check, finish, MAIN, PROJECT, root, run, write } from '../bench/harness.js';
import { readAttributes } from '../dist/src/base/elements/attributes.js';
import { readConfiguration } from '../dist/src/config/configuration.js';
import { allDeclarations, childrenOf, declarationAt } from '../test/config/schema/declarations.js';

const ozoned = (args, cwd = root) => run(process.execPath, [MAIN, ...args], { cwd });
const read = (file) => fs.readFileSync(path.join(PROJECT, file), 'utf8');
const inServer = (inside) => `<ocsigen><server>${inside}</server></ocsigen>`;
const inHost = (inside) => inServer(`<host>${inside}</host>`);

const BUILT_IN = await ozoned(['schema']);

/** For each document, xmllint's `verdict` (valid, invalid or malformed) and what it printed. */
function validate(documents, schema = BUILT_IN) {
  const names = documents.map((_, index) => `${index}.xml`);
  write({ 'lint/schema.xsd': schema, ...Object.fromEntries(names.map((name, at) => [`lint/${name}`, documents[at]])) });
  const options = { cwd: `${root}/lint`, encoding: 'utf8', maxBuffer: 2 ** 26 };
  const { error, stderr } = spawnSync('xmllint', ['--noout', '--nonet', '--schema', 'schema.xsd', ...names], options);
  assert.ifError(error);
  assert.doesNotMatch(stderr, /Schemas parser|failed to compile/);
  const lines = new Map(names.map((name) => [name, '']));
  for (const [line, name] of stderr.matchAll(/^(\d+\.xml)\b.*\n/gm)) lines.set(name, lines.get(name) + line);
  return Array.from(lines.values(), (output) => {
    if (/ validates$/m.test(output)) return { verdict: 'valid', output };
    return { verdict: / fails to validate$/m.test(output) ? 'invalid' : 'malformed', output };
  });
}

function assertAll(verdict, documents, schema) {
  const wrong = validate(documents, schema).flatMap((result, index) =>
    result.verdict === verdict ? [] : [`${documents[index]}\n${result.output}`],
  );
  assert.equal(wrong.length, 0, wrong.join('\n'));
  return `${documents.length} files`;
}

/**
 * Validates `{ name, xml, files }` samples. One that loads other code than built-ins gets a schema of its own, made
 * among its `files`. Ocsigen's dialect allows some malformed XML, which no schema can check.
 */
async function assertSamplesPass(samples) {
  const loadsOtherCode = ({ xml }) =>
    /<(extension|require|library) +(module|package|findlib-package(?!="ocsigenserver\.ext\.\w+"))/.test(xml);
  const plain = samples.filter((sample) => !loadsOtherCode(sample));
  const results = validate(plain.map(({ xml }) => xml)).map((result, index) => ({ ...plain[index], ...result }));
  for (const sample of samples.filter(loadsOtherCode)) {
    const folder = fs.mkdtempSync(`${root}/sample-`);
    const files = Object.entries({ ...sample.files, 'sample.conf': sample.xml });
    const texts = files.filter(([name, text]) => typeof text === 'string' && !name.endsWith('/'));
    write(Object.fromEntries(texts.map(([name, text]) => [path.relative(root, `${folder}/${name}`), text])));
    const schema = await ozoned(['schema', '-c', 'sample.conf'], folder);
    results.push({ ...sample, ...validate([sample.xml], schema)[0] });
  }
  const having = (wanted) => results.filter(({ verdict }) => verdict === wanted);
  const refused = having('invalid').map(({ name, output }) => `${name}\n${output}`);
  assert.equal(refused.length, 0, refused.join('\n'));
  assert.ok(having('valid').length > 0.9 * samples.length);
  return `${having('valid').length} valid, ${having('malformed').length} not well-formed`;
}

await check('the shipped configurations are valid', () =>
  assertAll('valid', [
    read('etc/ozoned.conf'),
    read('etc/starter/ozoned.conf'),
    parseYaml(read('etc/kubernetes/configmap.yaml')).data['ozoned.conf'],
  ]),
);

for (const name of fs.readdirSync(`${PROJECT}/examples`)) {
  const file = `examples/${name}/ozoned.conf`;
  if (!fs.existsSync(path.join(PROJECT, file))) continue;
  await check(`${file} is valid under its own schema`, async () => {
    const schema = await ozoned(['schema', '-c', 'ozoned.conf'], path.join(PROJECT, 'examples', name));
    assertAll('valid', [read(file)], schema);
  });
}

await check("the manual's examples are valid", () => {
  const pages = fs.readdirSync(`${PROJECT}/docs`, { recursive: true }).filter((name) => name.endsWith('.md'));
  const samples = ['README.md', ...pages.map((name) => `docs/${name}`)].flatMap((page) => {
    const blocks = Array.from(read(page).matchAll(/^( *)```(.*)\n([\s\S]*?)^\1```$/gm), ([, , info, text]) => ({
      words: info.split(' '),
      file: /\bfile=(\S+)/.exec(info)?.[1],
      text,
    }));
    const filesOf = (some) => Object.fromEntries(some.flatMap(({ file, text }) => (file ? [[file, text]] : [])));
    return blocks.flatMap(({ words, text }, index) => {
      if (words[0] !== 'xml' || words.includes('faulty') || words.includes('skip')) return [];
      const whole = text.includes('<ocsigen') ? text : (words.includes('server') ? inServer : inHost)(text);
      // An example for a real machine names modules and an account that this one lacks.
      const xml = whole.replaceAll('module="/', 'module="./').replace(/<(user|group)>.*?</g, '<$1><');
      // Of two files with one name, the last before the example holds.
      return [{ name: `${page}:\n${text}`, xml, files: { ...filesOf(blocks), ...filesOf(blocks.slice(0, index)) } }];
    });
  });
  return assertSamplesPass(samples);
});

await check('the conformance cases that load are valid', async () => {
  const samples = [];
  for (const file of fs.readdirSync(`${PROJECT}/test/conformance/cases`)) {
    const { cases } = await import(`../test/conformance/cases/${file}`);
    for (const { name, steps, server = '', host, hosts = `<host>${host}</host>`, files } of cases) {
      const xml = inServer(server + hosts)
        .replaceAll('@ROOT@', '.')
        .replaceAll('@PORT@', '8080');
      if (steps) samples.push({ name, xml, files });
    }
  }
  return assertSamplesPass(samples);
});

const VALUES = [
  ...['', ' ', 'x', '0', '1', ' 7 ', '007', '+1', '-1', '1.5', '1.', '.5', '1e3', '0.0001', '0.001', '9', '10', '63'],
  ...['101', '199', '200', '256', '257', '600', '3601', '65535', '65536', '2000000', '2000001', '9007199254740992'],
  ...[
    'true',
    'False',
    'YES',
    'no',
    'on',
    'auto',
    'AUTO',
    'notimeout',
    'infinity',
    'Infinity',
    'LOCAL3',
    'utf-8',
    'a b',
  ],
  ...['8MiB', '1.5 kB', '2Mo', '5B', '3k', '8mb', '8iB', '*:80', 'localhost:80', '10.0.0.1:80', '[::1]:80', 'a.b:80'],
  ...['unix:/run/a', 'unix:'],
];

/** The element at `tags` inside its parents, with a value that fits for every required attribute. */
function documentWith(tags, attributes, text = '') {
  const xml = tags.reduceRight((inside, name, index) => {
    const required = Object.entries(declarationAt(tags.slice(0, index + 1)).attributes ?? {})
      .filter(([, { required }]) => required)
      .map(([key, { type, min = 1 }]) => [key, Array.isArray(type) ? type[0] : type === 'boolean' ? 'true' : min]);
    const all = { ...Object.fromEntries(required), ...(index === tags.length - 1 && attributes) };
    const written = Object.entries(all).map(([key, value]) => (value === undefined ? '' : ` ${key}="${value}"`));
    return `<${name}${written.join('')}>${inside}</${name}>`;
  }, text);
  return inServer(xml);
}

/** Text that the element may hold. */
const textFor = ({ text }) => (text === undefined ? '' : (text.words?.[0] ?? '80'));

function assertAgreement(cases) {
  const results = validate(cases.map(({ xml }) => xml));
  const wrong = cases.filter(({ loads }, index) => results[index].verdict !== (loads ? 'valid' : 'invalid'));
  assert.equal(wrong.length, 0, wrong.map(({ xml, loads }) => `${loads ? 'loads' : 'is refused'}: ${xml}`).join('\n'));
  return `${cases.length} values, of which ${cases.filter(({ loads }) => loads).length} load`;
}

await check('the schema and the server agree on the values of settings', () => {
  const settings = Object.entries(childrenOf(declarationAt([]))).filter(([, { text }]) => typeof text === 'object');
  const documents = settings.flatMap(([name]) => VALUES.map((value) => documentWith([name], {}, value)));
  return assertAgreement(
    documents.map((xml) => ({ xml, loads: readConfiguration({ file: 'a.conf', xml }).problems.length === 0 })),
  );
});

await check('the schema and the server agree on the values of attributes', () => {
  const position = { source: { file: 'a.conf', text: '' }, offset: 0, length: 0 };
  const converts = (name, value, spec) => {
    try {
      return Boolean(readAttributes({ name: 'a', attributes: { [name]: value.trim() }, position }, { [name]: spec }));
    } catch {
      return false;
    }
  };
  const cases = allDeclarations().flatMap(({ path: tags, declaration }) =>
    Object.entries(declaration.attributes ?? {}).flatMap(([name, spec]) => {
      if (!spec.type || /^(string|pattern|\w+-template)$/.test(spec.type)) return [];
      const words = [name, ...(Array.isArray(spec.type) ? spec.type : [])];
      const spellings = words.flatMap((word) => [word.toLowerCase(), ` ${word.toUpperCase()} `, `${word}x`]);
      return [...VALUES, ...spellings, '${A}', `1\${B_2}`].map((value) => ({
        xml: documentWith(tags, { [name]: value }, textFor(declaration)),
        loads: value.includes('$') || converts(name, value, spec),
      }));
    }),
  );
  return assertAgreement(cases);
});

await check('every element refuses an unknown child, an unknown attribute and a missing required one', () => {
  const elements = allDeclarations().filter(({ path: tags }) => tags.length > 0);
  const right = elements.map(({ path: tags, declaration }) => documentWith(tags, {}, `\n${textFor(declaration)}\n`));
  assertAll('valid', right);
  const wrong = elements.flatMap(({ path: tags, declaration }) => [
    documentWith(tags, {}, `${textFor(declaration)}<nonsense/>`),
    documentWith(tags, { nonsense: '' }, textFor(declaration)),
    ...Object.entries(declaration.attributes ?? {})
      .filter(([, { required }]) => required)
      .map(([name]) => documentWith(tags, { [name]: undefined }, textFor(declaration))),
  ]);
  return assertAll('invalid', wrong);
});

await check('misplaced elements and stray text are refused', () =>
  assertAll('invalid', [
    '<server/>',
    '<ocsigen/>',
    '<ocsigen><server/><server/></ocsigen>',
    inServer('<static dir="www"/>'),
    inServer('<extension name="staticmd"/>'),
    inServer('<extension name="deflatemod"><compress level="10"/></extension>'),
    inHost('<host/>'),
    inHost('stray'),
    inHost('<static dir="www">stray</static>'),
    inHost('<site path="a"><ssl/></site>'),
    inHost('<ip value="::1"/>'),
    inHost('<if><static dir="www"/><then/></if>'),
    inHost('<iffound><maxrequestbodysize>1</maxrequestbodysize></iffound>'),
    inHost('<hidefile><extension ext="a" value="b"/></hidefile>'),
    inHost('<maxuploadfilesize>large</maxuploadfilesize>'),
  ]),
);

await check('variables, other spellings and comments are accepted', () =>
  assertAll('valid', [
    inServer(`<env name="P" default="80"/><env name="K" file="k"/><port>127.0.0.1:\${P}</port>`),
    inServer(`<workers>\n\${N}\n</workers><debugmode/><timeout><!-- short -->5</timeout>`),
    inServer('<extension name="*"/><require name="StaticMod"/><library name="eliom.server"/>'),
    inServer(`<extension name="\${E}"/><ssl><passphrasefile>p</passphrasefile></ssl>`),
    inHost('<forbidden>\n<!-- why -->\n</forbidden>'),
  ]),
);

await check("a third party's declarations are checked, and what it leaves undeclared is not", async () => {
  write({
    'shop.mjs': `const create = () => ({});
      const menu = { attributes: { sort: { type: ['a+b', '(c)', 'x y', 'é', '^$'] } } };
      menu.children = { menu, label: { text: 'integer' } };
      export default {
        name: 'shop',
        children: { database: { attributes: { url: { required: true } } }, buffer: {} },
        setup() {},
        provides: { passwordMethods: { ldap: { create } } },
        tags: {
          free: { description: '<b> & \\0 ]]>', attributes: { 'xml:lang': {} }, create },
          nav: { children: { menu }, create },
          group: { children: 'steps', attributes: { ratio: { type: 'number', min: 1e-7, max: Infinity } }, create },
          health: { children: {}, create },
          'not a name': { create },
        },
      };`,
    'shop.conf': inServer('<extension module="shop.mjs"/><host><mistake/></host>'),
  });
  const schema = await ozoned(['schema', '-c', 'shop.conf']);
  const right = [
    inHost('<free xml:lang="en">text<any thing="1"><static/></any></free>'),
    inHost(
      '<nav><menu sort="A+B"><menu sort="(C)"><menu sort="É"/><menu sort="^$"/><label>3</label></menu></menu></nav>',
    ),
    inHost('<group ratio="0.0000001"><site path="a"><health/></site></group>'),
    inHost('<authbasic realm="r"><ldap url="u"><base/></ldap></authbasic>'),
    inServer('<extension module="shop.mjs"><database url="u"/><buffer/></extension>'),
    inServer('<extension name="deflatemod"><buffer size="64"/></extension>'),
  ];
  const wrong = [
    inHost('<free colour="red"/>'),
    inHost('<nav><menu sort="aab"/></nav>'),
    inHost('<nav><menu><label>three</label></menu></nav>'),
    inHost('<group ratio="0"/>'),
    inHost('<group><menu/></group>'),
    inHost('<health path="up"/>'),
    inServer('<extension module="shop.mjs"><database/></extension>'),
  ];
  assertAll('valid', right, schema);
  assertAll('invalid', wrong, schema);
  assertAll('invalid', right.slice(0, 1));
});

finish();
