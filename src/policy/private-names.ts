/** The names of files that lie in a published folder without being meant for visitors. */

const DOTFILE = /(^|\/)\.(?!\.?\/|well-known(\/|$))/;

/** What editors, compressors and people append to the name of a copy. */
const COPY = 'bak|backup|old|orig|save|sw[op]|copy|tmp|new|dist|sample|gz|bz2|xz|br|zst';
const SCRIPT = new RegExp(
  [
    // These count anywhere in a name: `db.php~`, `db.php_old`, `db.inc.txt`.
    `\\.(php[st]?|pht|phtml|phar|inc|[fs]?cgi|wsgi|aspx|jsp)(${COPY})?([^a-z/][^/]*)?$`,
    '\\.php[a-z]+$',
    // These are also parts of ordinary names, such as `report.pl.docx`, so only a copy's suffix may follow them.
    `\\.(pl|asp)(?![a-z\\d])([^a-z/]|${COPY})*$`,
    '(^|/)cgi-bin/[^/]',
  ].join('|'),
  'i',
);
/** Such as `learn.php.html`, or a picture that a script shows. */
const DOCUMENT = /\.(html?|css|m?js|png|jpe?g|gif|svg|webp|avif|pdf)$/i;

/**
 * Whether any name on `path` starts with a dot, other than `.well-known`. Pass the part below the published folder,
 * which may itself lie in a dot folder.
 *
 * @example
 * isDotfile('app/.git/config'); // true
 */
export const isDotfile = (path: string): boolean => DOTFILE.test(path);

/**
 * Whether `path` names a server-side script or a copy of one, whose text must not be sent. Pass the part below the
 * published folder.
 *
 * @example
 * isScriptSource('lib/db.php.bak'); // true
 */
export const isScriptSource = (path: string): boolean => !DOCUMENT.test(path) && SCRIPT.test(path);
