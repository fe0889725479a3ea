/**
 * Runs the examples of README.md and docs/. Each page gets an empty working directory, and its fenced blocks take
 * effect there from top to bottom. The words after the opening fence say what a block is:
 *
 *   xml            Becomes ozoned.conf, and must load. It is a whole <ocsigen> document, or else the inside of a <host>.
 *   xml server     The same for the inside of <server>. Fragments have every built-in extension loaded.
 *   xml user       A user's file, which must compile: home/sample/.ocsigen, served at /~sample/ from
 *                  home/sample/public_html.
 *   xml system     A whole document for a real machine, which must pass `ozoned check --strict`. Its folders under /etc,
 *                  /run, /srv and /var, and the users' homes, move into the working directory, and <user> is left out.
 *                  It may name files that come later on the page.
 *   xml ... faulty Must be refused instead. With an <expect> it loads, and the commands after it must fail.
 *   ANY file=NAME  Is written to NAME; say the name in the prose too. XML is still checked, but leaves ozoned.conf as
 *                  it is. JavaScript and TypeScript must be named by another block, which is what runs them.
 *   text files     A file on each line, which contains its own name; or `FOLDER/`; or `LINK -> TARGET`.
 *   js             Without a file, is run by Node and must succeed.
 *   ts             Needs a file, and is also type-checked.
 *   http           Requests that are injected into ozoned.conf, one server for the block:
 *
 *                      > POST /path          or an absolute URL
 *                      > Name: value
 *                      >                     then the lines of the request's body
 *                      < 200
 *                      < name: value         `(absent)` as the value if there must be none
 *                      the whole body        not checked if left out
 *
 *   console        Each `$ ozoned ...` or `$ node ...` is run to its end and must succeed, unless ozoned.conf is
 *                  faulty. The lines below it are its whole output, not checked if left out.
 *   console live   Needs a running server, so it is left to checks/recipes.js, as are the `sh` blocks of its pages.
 *   ANY skip       Is ignored, as are `sh` and other languages.
 *
 * No example opens a port, so none orders a certificate. In expected text, `...` stands for anything. Files must
 * come before the first block that needs them.
 */
import { spawnSync } from 'node:child_process';
import path from 'node:path';
import { createServer } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { builtInNames } from '../../dist/src/config/loader/built-ins.js';
import { MAIN, PROJECT } from '../support/command.js';
import { freshness, tempTree, writeFiles } from '../support/files.js';
import { inProcess, runsInProcess } from '../support/in-process.js';
import { configuration } from '../support/site.js';
import { blocksOf, commandsOf, expectText, PAGES, relocate } from './pages.js';

const MARKS = ['server', 'user', 'system', 'faulty', 'files'];
const LOGIN = '<login><authbasic realm="Campus"><plain login="ann" password="example"/></authbasic></login>';
const OFFLINE_COMMANDS = ['check', 'explain', 'extensions', 'init', 'schema', '--help', '--version'];
const TSC = path.join(PROJECT, 'node_modules/typescript/bin/tsc');
const TSC_FLAGS = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'preserve', '--types', 'node'];

test.each(PAGES)('the examples of %s work', async (page) => {
  const before = process.cwd();
  const root = tempTree({
    'node_modules/ozoned': { link: PROJECT },
    'node_modules/@types': { link: path.join(PROJECT, 'node_modules/@types') },
  });
  process.chdir(root);
  onTestFinished(() => process.chdir(before));

  const blocks = blocksOf(page).filter(({ marks }) => !marks.includes('skip') && !marks.includes('live'));
  const state = { blocks, faulty: false };
  for (const block of blocks) {
    try {
      await play(block, state);
    } catch (error) {
      throw new Error(`${block.place}: ${error.message}`, { cause: error });
    }
  }
});

async function play(block, state) {
  const { language, marks, file, text } = block;
  for (const mark of marks) expect(MARKS).toContain(mark);
  if (file) await write({ [file]: text });
  if (marks.includes('files')) await write(Object.fromEntries(text.trim().split('\n').map(listedFile)));
  else if (marks.includes('system')) await checkSystemXml(block, state);
  else if (language === 'xml') await checkXml(block, state);
  else if (language === 'js' || language === 'ts') await checkCode(block, state);
  else if (language === 'http') await playRequests(text);
  else if (language === 'console') await playCommands(text, state);
}

async function write(files) {
  writeFiles(process.cwd(), files);
  await freshness();
}

function listedFile(line) {
  const [name, link] = line.split(' -> ');
  return [name, link ? { link } : name];
}

async function withServer(options, use) {
  const errors = [];
  const server = await createServer({ ...options, log: (channel, line) => channel === 'errors' && errors.push(line) });
  try {
    await use?.(server, errors);
  } finally {
    await server.close();
  }
}

async function checkXml({ marks, file, text }, state) {
  const faulty = marks.includes('faulty');
  const isUser = marks.includes('user');
  const userFile = file ?? 'home/sample/.ocsigen';
  const userconf = file
    ? `<userconf regexp="~sample/(.*)" prefix="~sample" url="\\1" conf="${file}" localpath="home/sample/public_html"/>`
    : `<userdirs homes="home" app="unix:apps/\\1.sock">${LOGIN}</userdirs>`;
  const body = marks.includes('server') ? { hosts: text } : { host: isUser ? userconf : text };
  const xml = text.includes('<ocsigen') ? text : configuration({ loads: builtInNames(), ...body });
  if (!file) {
    await write({ 'ozoned.conf': xml, ...(isUser && { [userFile]: text, 'home/sample/public_html/': '' }) });
    state.faulty = faulty && !isUser;
  }
  if (isUser) {
    await withServer({ xml }, async (server, errors) => {
      await server.inject('/~sample/');
      expect(errors.length > 0, errors.join('')).toBe(faulty);
    });
  } else if (faulty && !xml.includes('<expect ')) {
    await expect(withServer({ xml })).rejects.toMatchObject({ name: 'ConfigError' });
  } else await withServer({ xml });
}

/** Uses `ozoned check`, because `createServer` would connect to a <redis>. */
async function checkSystemXml({ text }, state) {
  const named = state.blocks.filter(({ file }) => file && text.includes(file)).map((one) => [one.file, one.text]);
  const folders = Array.from(text.matchAll(/ dir="([^"]*)"/g), ([, dir]) => [`${dir}/`, '']);
  const secrets = Array.from(text.matchAll(/ passwordfile="([^"]*)"/g), ([, file]) => [file, 'example']);
  const xml = relocate(text, process.cwd())
    .replace(/<user>.*<\/user>/, '')
    .replaceAll('<userdirs', '<userdirs homes="home"');
  await write({ ...Object.fromEntries([...named, ...folders, ...secrets]), 'home/': '', 'ozoned.conf': xml });
  state.faulty = false;
  await ozoned(['check', '--strict', '-c', 'ozoned.conf']);
}

async function checkCode(block, { blocks }) {
  const { language, file, text } = block;
  if (!file) {
    expect(language, 'a block without file=NAME').toBe('js');
    await write({ 'example.mjs': text });
    node(['example.mjs']);
    return;
  }
  const isUsed = blocks.some((other) => other !== block && other.text.includes(path.basename(file)));
  expect(isUsed, `another block names ${file}`).toBe(true);
  if (language === 'ts') node([TSC, ...TSC_FLAGS, file]);
}

async function playRequests(text) {
  await withServer({ file: 'ozoned.conf' }, async (server) => {
    for (const exchange of text.trim().split(/\n\n(?=> )/)) {
      const { request, status, headers, body } = parseExchange(exchange);
      const response = await server.inject(request);
      const what = `${request.method} ${request.url}`;
      expect(response.status, what).toBe(status);
      for (const [name, value] of headers) {
        const actual = [response.headers[name.toLowerCase()] ?? '(absent)'].flat().join(', ');
        expectText(actual, value, `${name} of ${what}`);
      }
      if (body) expectText(response.body, body, what);
    }
  });
}

function parseExchange(exchange) {
  const parts = /^> (\S+) (\S+)\n((?:> .*\n)*)(?:>\n((?:>.*\n)*))?< (\d{3})\n((?:< .*\n)*)([\s\S]*)$/.exec(
    `${exchange}\n`,
  );
  if (!parts) throw new Error(`expected "> METHOD URL" and "< STATUS" in:\n${exchange}`);
  const [, method, url, sent, sentBody, status, received, body] = parts;
  const headersOf = (lines) =>
    Array.from(lines.matchAll(/^. ([^:\n]*):? *(.*)$/gm), ([, name, value]) => [name, value]);
  return {
    request: {
      method,
      url,
      headers: Object.fromEntries(headersOf(sent)),
      body: sentBody?.replace(/^> ?/gm, '').trim(),
    },
    status: Number(status),
    headers: headersOf(received),
    body: body.trim(),
  };
}

async function playCommands(text, { faulty }) {
  for (const { command, output } of commandsOf(text)) {
    const [program, ...args] = command.match(/"[^"]*"|\S+/g).map((word) => word.replace(/^"(.*)"$/, '$1'));
    expect(['ozoned', 'node']).toContain(program);
    if (program === 'ozoned') expect(OFFLINE_COMMANDS, 'a command that opens no port').toContain(args[0]);
    const actual = program === 'node' ? node(args) : await ozoned(args, faulty ? 1 : 0);
    if (output) expectText(actual, output, command);
  }
}

async function ozoned(args, expectedStatus = 0) {
  if (!runsInProcess(args)) return node([MAIN, ...args], expectedStatus);
  const { code, output } = await inProcess(args, process.cwd());
  expect(code, output).toBe(expectedStatus);
  return output;
}

function node(args, expectedStatus = 0) {
  const { status, stdout, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8', timeout: 120_000 });
  expect(status, stdout + stderr).toBe(expectedStatus);
  return stderr + stdout;
}
