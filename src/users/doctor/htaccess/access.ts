/**
 * Apache merges layers: the folders from the top down, and then each `<Files>` that matches. The last layer with a
 * `Require` decides, and so does the last with `Order`, `Allow`, `Deny` or `Satisfy`. Rules in a user's file add up
 * instead, so each layer's rules make an exception for the later layers that may let somebody in.
 */
import { type Folder, isBelow, type Line } from './folder.js';
import { type Directive, refuse } from './parse.js';
import { inFolder, lastName } from './patterns.js';
import { addressIn, anyOf, limitOf, type Requirement, requirementOf } from './requirements.js';
import { and, type Condition, choose, not, or, type Tag, tag, when } from './xml.js';

/** Gives the `file` of an `<htpasswd>` for those logins of an `AuthUserFile`. */
export type PasswordFile = (path: string, users: readonly string[] | 'all') => string;

interface Layer {
  readonly folder: Folder;
  readonly files: Line['files'];
  readonly lines: readonly Line[];
  required?: (Requirement & { readonly source: Line }) | undefined;
  hosts?: { readonly allowed: Condition; readonly suffices: Condition; readonly source: Line } | undefined;
}

const REQUIRE = /^<?require/;
const HOSTS = /^(order|allow|deny|satisfy)$/;
const LOGIN = /^auth(type|name|userfile|groupfile|basicprovider)$/;
const FORBIDDEN = tag('forbidden');

export const isAccessLine = ({ name }: Directive): boolean =>
  REQUIRE.test(name) || HOSTS.test(name) || LOGIN.test(name) || name === 'sslrequiressl';

/** `folders` has each parent before its children. */
export function translateAccess(folders: readonly Folder[], passwordFile: PasswordFile): void {
  const all = folders.flatMap(layersOf);
  const layers = [...all.filter(({ files }) => !files), ...all.filter(({ files }) => files)];
  for (const layer of layers) {
    const { folder } = layer;
    const related = layers.filter(
      (one) => one.folder === folder || isBelow(one.folder, folder) || isBelow(folder, one.folder),
    );
    const [first] = layer.lines;
    if (first) folder.attempt(first, true, () => translateLayer(layer, related, passwordFile));
  }
}

function layersOf(folder: Folder): Layer[] {
  const access = folder.lines.filter(isAccessLine);
  return [...new Set(access.map(({ files }) => files))].map((files) => {
    const lines = access.filter((line) => line.files === files);
    return { folder, files, lines, required: requiredBy(lines, folder), hosts: hostsOf(lines, folder) };
  });
}

function requiredBy(lines: readonly Line[], folder: Folder): Layer['required'] {
  const requires = lines.filter(({ name }) => REQUIRE.test(name));
  const parts = requires.flatMap(
    (line) => folder.attempt(line, true, () => ({ ...requirementOf(line), limit: limitOf(line) })) ?? [],
  );
  const [source] = requires;
  if (!source || parts.length < requires.length) return undefined;
  return folder.attempt(source, true, () => {
    // A method that no line applies to is let in.
    const limits = new Set(requires.map(({ limit }) => limit));
    if (limits.size === 1) {
      const { anonymous, loggedIn, users } = anyOf(parts);
      const free = not(limitOf(source));
      return { anonymous: or(free, anonymous), loggedIn: or(free, loggedIn), users, source };
    }
    const free = not(or(...parts.map(({ limit }) => limit)));
    const limited = parts.map(({ limit, anonymous, loggedIn, users }) => ({
      anonymous: and(limit, anonymous),
      loggedIn: and(limit, loggedIn),
      users,
    }));
    return { ...anyOf([...limited, { anonymous: free, loggedIn: free }]), source };
  });
}

function hostsOf(all: readonly Line[], folder: Folder): Layer['hosts'] {
  const lines = all.filter(({ name }) => HOSTS.test(name));
  const listed: Record<string, Condition[]> = { allow: [], deny: [] };
  let deniesByDefault: Condition = false;
  let suffices: Condition = false;
  const isLimitedAlike = new Set(lines.map(({ limit }) => limit)).size === 1;
  for (const line of lines) {
    folder.attempt(line, true, () => {
      const [first, ...hosts] = line.args.map((word) => word.toLowerCase());
      const limit = or(isLimitedAlike, limitOf(line));
      if (line.name === 'order' && /^(allow,deny|deny,allow|mutual-failure)$/.test(line.args.join(' ').toLowerCase())) {
        deniesByDefault = choose(limit, first !== 'deny,allow', deniesByDefault);
      } else if (line.name === 'satisfy' && (first === 'any' || first === 'all')) {
        suffices = choose(limitOf(line), first === 'any', suffices);
      } else if (line.name in listed && first === 'from') {
        listed[line.name]?.push(and(limit, hosts.includes('all') || addressIn(hosts)));
      } else refuse('Apache does not accept it either');
    });
  }
  const [source] = lines;
  const [allow = false, deny = false] = Object.values(listed).map((some) => or(...some));
  const allowed = choose(deniesByDefault, and(allow, not(deny)), or(allow, not(deny)));
  return (
    source &&
    folder.attempt(source, true, () => ({
      allowed: or(isLimitedAlike && not(limitOf(source)), allowed),
      suffices,
      source,
    }))
  );
}

function translateLayer(layer: Layer, related: readonly Layer[], passwordFile: PasswordFile): void {
  const { folder, files, lines, hosts } = layer;
  const covers = (other: Layer): Condition =>
    and(
      !isBelow(other.folder, folder) || inFolder(other.folder.path.slice(folder.path.length)),
      !other.files || tag('path', { regexp: lastName(other.files.pattern, '(.*/)?') }),
    );
  const later = related.slice(related.indexOf(layer) + 1);
  const inherited = related.filter((one) => one === layer || (!one.files && !isBelow(one.folder, folder)));
  const setsLogin = (one: Layer): boolean => one.lines.some(({ name }) => LOGIN.test(name));
  const forbid = (source: Line, condition: Condition): void => {
    // Unlike <forbidden>, this also keeps the files out of listings.
    const byName = files && tag('forbidfile', {}, [tag('regexp', { regexp: lastName(files.pattern, '.*/') })]);
    folder.add(
      'access',
      source,
      byName && condition === true ? [byName] : when(and(covers(layer), condition), FORBIDDEN),
    );
  };

  for (const line of lines) if (line.name === 'sslrequiressl') forbid(line, not(tag('ssl')));
  // A layer that only changes the password file takes over the `Require` above it.
  const required =
    layer.required ?? (setsLogin(layer) ? inherited.findLast((one) => one.required)?.required : undefined);
  const passwordsOf = (some: readonly Layer[]): string =>
    ['authtype', 'authuserfile', 'authbasicprovider'].map((name) => settingOf(some, name)?.join(' ')).join('\n');
  for (const outer of related.filter((one) => one.files && one.required?.users && isBelow(folder, one.folder))) {
    const above = inherited.filter((one) => !isBelow(one.folder, outer.folder));
    if (!files && passwordsOf([...above, outer]) !== passwordsOf([...inherited, outer])) {
      refuse('it changes the passwords for a <Files> of a folder above');
    }
  }
  if (hosts) {
    const replaced = or(
      ...later.filter((one) => one.hosts && (one.hosts.allowed !== false || one.hosts.suffices !== false)).map(covers),
    );
    const hasOtherWay = inherited.some((one) => one.required) && hosts.suffices;
    forbid(hosts.source, and(not(replaced), not(hasOtherWay), not(hosts.allowed)));
  }
  if (!required) return;
  const takesOver = (one: Layer): boolean => !files && setsLogin(one) && !isBelow(folder, one.folder);
  const replaced = or(
    ...later.filter((one) => (one.required ? one.required.loggedIn !== false : takesOver(one))).map(covers),
  );
  const admittedByAddress = related.reduce<Condition>(
    (before, one) =>
      one.hosts ? choose(one === layer || covers(one), and(one.hosts.suffices, one.hosts.allowed), before) : before,
    false,
  );
  const applies = and(not(replaced), not(admittedByAddress));
  const source = layer.required?.source ?? lines[0] ?? required.source;
  forbid(source, and(applies, not(required.loggedIn)));
  const { users } = required;
  const asks = and(covers(layer), applies, not(required.anonymous));
  if (!users || asks === false) return;
  folder.attempt(source, true, () => {
    const login = loginOf(inherited, users, passwordFile);
    folder.add('access', source, when(asks, login));
  });
}

const settingOf = (layers: readonly Layer[], name: string): readonly string[] | undefined =>
  layers.flatMap(({ lines }) => lines).findLast((line) => line.name === name)?.args;

function loginOf(layers: readonly Layer[], users: readonly string[] | 'all', passwordFile: PasswordFile): Tag {
  const setting = (name: string): string | undefined => settingOf(layers, name)?.join(' ');
  const file = settingOf(layers, 'authuserfile')?.[0];
  if (setting('authtype')?.toLowerCase() !== 'basic' || (setting('authbasicprovider') ?? 'file') !== 'file' || !file) {
    refuse(
      `only "AuthType Basic" with an AuthUserFile has a translation; for the organisation's login, ask whether <requirelogin/> is offered`,
    );
  }
  return tag('authbasic', { realm: setting('authname') ?? 'Restricted' }, [
    tag('htpasswd', { file: passwordFile(file, users) }),
  ]);
}
