import { expect, test } from 'vitest';
import { isDotfile, isScriptSource } from '../../dist/src/toolkit.js';

const names = (text) => text.trim().split(/\s+/);

test('a dot at the start of any name makes a dotfile, except in .well-known itself', () => {
  const hidden = names('.env /.env a/.git/config .well-known/.key .well-known-old/a ..data/a a/.../b');
  const ordinary = names('a.txt a./b .well-known .well-known/a /a/.well-known/b ./a a/../b');
  expect([...hidden, ...ordinary].filter(isDotfile)).toEqual(hidden);
});

test('scripts and their copies are source code, and names that only resemble them are not', () => {
  const sources = names(`
    a.php a.PHP a.php5 a.phps a.phpx a.phtml a.phar a.inc a.cgi a.fcgi a.wsgi a.pl a.asp a.aspx a.jsp cgi-bin/a x/cgi-bin/y/a.py
    a.php~ #a.php# a.php.bak a.php_old a.phpold a.php.txt a.php.zip a.inc.gz a.cgi-2 a.aspx.cs
    a.pl~ #a.pl# a.pl.bak a.pl.gz a.pl.2024-01-01 a.pl_old a.pl.orig.gz a.pl.~1~`);
  const ordinary = names(`
    report.pl.docx www.example.pl.zip www.example.pl.tar.gz messages.pl.json list.pls Learn.ASP.NET.epub www.phpbb.com.zip
    learn.php.html mode.php.mjs shot.php.webp cgi-bin/logo.png cgi-bin/ lib.php/a.txt a.include a.py notes.bak`);
  expect([...sources, ...ordinary].filter(isScriptSource)).toEqual(sources);
});
