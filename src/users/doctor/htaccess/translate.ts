/**
 * Translates all the `.htaccess` files of a site together, since one may undo what another above it says. Each line
 * gets rules or a remark. If a line that may keep somebody out gets no rules, its folder gets a `<forbidden/>`.
 */
import { escapeName } from '../../../base/paths/path.js';
import { isAccessLine, type PasswordFile, translateAccess } from './access.js';
import { type Folder, type Line, PHASES, type Phase } from './folder.js';
import { type Directive, parseHtaccess, Untranslatable } from './parse.js';
import { isRedirect, refusesVisitors, translateRedirect } from './redirects.js';
import { isRewriteLine, translateRewrites } from './rewrites.js';
import { linesInForce } from './sections.js';
import { isHarmless, translateSetting } from './settings.js';
import { linesOf, type Tag, tag } from './xml.js';

export interface Htaccess {
  readonly file: string;
  /** Below the published folder. It is empty or ends in a slash. */
  readonly folder: string;
  /** Its text, or why that cannot be had. */
  readonly content: string | Error;
}

export interface Remark {
  readonly file: string;
  readonly source: Pick<Directive, 'line' | 'text'>;
  readonly why: string;
  readonly closes: boolean;
}

interface Options {
  readonly prefix: string;
  readonly passwordFile: PasswordFile;
  /** The first error or warning that these rules get as a user's file. */
  problemIn(rules: string): Promise<string | undefined>;
}

interface Rule {
  readonly folder: Folder;
  readonly phase: Phase;
  readonly source: Directive;
  readonly steps: readonly Tag[];
}

const WHOLE_FILE: Directive = { name: '', args: [], line: 1, text: '', children: [] };

/** `files` has each parent before its children. */
export async function translate(
  files: readonly Htaccess[],
  options: Options,
): Promise<{ rules: string[]; remarks: Remark[] }> {
  const remarks: Remark[] = [];
  const closed = new Set<Folder>();
  const guarding = new Set<Directive>();
  let rules: Rule[] = [];

  function open({ file, folder: name, content }: Htaccess): Folder {
    const lines: Line[] = [];
    const folder: Folder = {
      path: escapeName(name),
      prefix: options.prefix,
      lines,
      add(phase, source, steps) {
        if (steps.length > 0) rules.push({ folder, phase, source, steps });
      },
      remark: (source, why) => void remarks.push({ file, source, why, closes: false }),
      close(source, why) {
        closed.add(folder);
        remarks.push({ file, source, why, closes: true });
      },
      attempt(source, guards, run) {
        if (guards) guarding.add(source);
        try {
          return run();
        } catch (error) {
          if (!(error instanceof Untranslatable)) throw error;
          folder[guards ? 'close' : 'remark'](source, error.message);
          return undefined;
        }
      },
    };
    if (content instanceof Error) folder.close(WHOLE_FILE, content.message);
    const { directives, malformed } = parseHtaccess(content instanceof Error ? '' : content);
    for (const directive of malformed) folder.close(directive, 'its section does not open and close properly');
    lines.push(...linesInForce(directives, folder));
    for (const line of lines.filter(({ text, files }) => `${text}${files?.pattern}`.includes('\ufffd'))) {
      const guards =
        refusesVisitors(line) || line.name === 'rewritecond' || !(isHarmless(line) || line.name === 'authname');
      folder[guards ? 'close' : 'remark'](line, 'its text is not UTF-8');
    }
    return folder;
  }

  const folders = files.map(open);
  translateAccess(folders, options.passwordFile);
  for (const folder of folders) {
    for (const line of folder.lines.filter((one) => !isAccessLine(one) && !isRewriteLine(one))) {
      const run = isRedirect(line) ? translateRedirect : translateSetting;
      folder.attempt(line, refusesVisitors(line) || !isHarmless(line), () => run(line, folder));
    }
    translateRewrites(folder, folders);
  }

  const problemIn = (some: readonly Rule[]): Promise<string | undefined> =>
    options.problemIn(print(some, folders).join('\n'));
  const closing = (): Rule[] =>
    [...closed].map((folder) => ({ folder, phase: 'access', source: WHOLE_FILE, steps: [tag('forbidden')] }));
  if (await problemIn(rules)) {
    const valid: Rule[] = [];
    for (const rule of rules) {
      const problem = await problemIn([rule]);
      if (!problem) valid.push(rule);
      else rule.folder[rule.phase === 'access' || guarding.has(rule.source) ? 'close' : 'remark'](rule.source, problem);
    }
    rules = valid;
  }
  rules = [...closing(), ...rules];
  const problem = await problemIn(rules);
  if (!problem) return { rules: print(rules, folders), remarks };
  folders[0]?.close(WHOLE_FILE, `the site's rules do not load together, so this goes for all folders: ${problem}`);
  return { rules: linesOf(tag('forbidden')), remarks };
}

function print(rules: readonly Rule[], folders: readonly Folder[]): string[] {
  const sites: { path: string; steps: Tag[] }[] = [];
  for (const phase of PHASES) {
    // The last setting wins, but the first response.
    const order = phase === 'settings' || phase === 'access' ? folders : folders.toReversed();
    const due = rules
      .filter((rule) => rule.phase === phase)
      .sort((a, b) => order.indexOf(a.folder) - order.indexOf(b.folder));
    for (const { folder, steps } of due) {
      if (sites.at(-1)?.path !== folder.path) sites.push({ path: folder.path, steps: [] });
      sites.at(-1)?.steps.push(...steps);
    }
  }
  return sites
    .flatMap(({ path, steps }) => (path ? [tag('site', { path: path.slice(0, -1) }, steps)] : steps))
    .flatMap((step) => linesOf(step));
}
