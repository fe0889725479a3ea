import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { ConfigError, type Context } from 'ozoned';
import { decodeText, type Problem } from 'ozoned/toolkit';

const DNS_NAME = /^(?=.{1,253}$)(?:[a-z\d](?:[a-z\d-]{0,61}[a-z\d])?(?:\.(?!$)|$))+$/;
const ACCOUNT = /^[\p{L}\p{N}_][\p{L}\p{N}_.@$+-]*$/u;
const FORM = 'Write one name and its account on each line, with a space between them: www.example.org ann';

type Position = NonNullable<Problem['position']>;

interface Word {
  readonly text: string;
  readonly position: Position;
}

export interface DomainLine {
  /** As a client sends it: in lower case, in ASCII, without a final dot. */
  readonly name: string;
  readonly account: string;
  readonly places: { readonly name: Position; readonly account: Position };
}

/** Reads lines of `NAME ACCOUNT`, in which `#` starts a comment. Rejects with the errors of all lines. */
export async function readDomainsFile(file: string, context: Context): Promise<DomainLine[]> {
  const bytes = await readFile(file).catch((error: Error) =>
    context.fail(`cannot read the domains in ${file}: ${error.message.replace(/^\w+: |, .*/g, '')}`, {
      attribute: 'domains',
      hint: `"domains" names a file that the server's account can read, with lines of NAME ACCOUNT.`,
    }),
  );
  const source = { file, text: decodeText(bytes) };
  const lines = new Map<string, DomainLine>();
  const problems: Problem[] = [];
  for (const { 0: text, index: start } of source.text.matchAll(/[^\n]+/g)) {
    const [first, ...rest] = Array.from(text.replace(/#.*/s, '').matchAll(/\S+/g), ({ 0: word, index }) => ({
      text: word,
      position: { source, offset: start + index, length: word.length },
    }));
    if (!first) continue;
    const line = parseLine(first, rest);
    if ('message' in line) problems.push(line);
    else if ((lines.get(line.name) ?? line).account === line.account) lines.set(line.name, line);
    else {
      const message = `an earlier line gives ${line.name} to ${lines.get(line.name)?.account}`;
      problems.push({ message, position: first.position, hint: 'A name serves one account. Remove one of the lines.' });
    }
  }
  if (problems.length > 0) throw new ConfigError(problems);
  return [...lines.values()];
}

function parseLine(first: Word, [second, third]: readonly Word[]): DomainLine | Problem {
  const at = ({ position }: Word, message: string, hint = FORM): Problem => ({ message, position, hint });
  if (!second) return at(first, 'this line needs two words: a name and an account');
  if (third) return at(third, 'this line has more than two words');
  if (!first.text.includes('.') && second.text.includes('.')) {
    return at(first, 'the name comes first, then the account', `Write ${second.text} ${first.text}`);
  }
  const name = asciiName(first.text);
  if (!name) return at(first, `"${first.text}" is not a domain name`, adviceOn(first.text));
  if (!ACCOUNT.test(second.text)) return at(second, `"${second.text}" is not the name of an account`);
  return { name, account: second.text, places: { name: first.position, account: second.position } };
}

function asciiName(written: string): string | undefined {
  // `domainToASCII` would drop a path or a query, and decode escapes.
  const name = /[/\\?%]/.test(written) ? '' : domainToASCII(written).replace(/\.$/, '');
  return DNS_NAME.test(name) && !isIP(name) ? name : undefined;
}

function adviceOn(written: string): string {
  if (/^\*?\./.test(written)) return 'There are no wildcards here. Give each name a line of its own.';
  const bare = asciiName(written.replace(/^\w+:\/\/|(?::\d+)?(?:\/.*)?$/g, ''));
  return bare ? `Write ${bare} alone, without a scheme, a port or a path.` : FORM;
}
