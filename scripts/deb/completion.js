/** Writes bash's completion from the command's own help. `help(...command)` returns the text of `--help`. */
export function bashCompletion(help) {
  const optionsIn = (text) =>
    (text.match(/^ {2}(-\w, )?--[\w-]+/gm) ?? [])
      .join(' ')
      .match(/[\w-]+/g)
      .join(' ');
  const top = help();
  const commands = top.split('Commands:')[1].match(/(?<=^ {2})\w+/gm);
  return `# bash completion for ozoned. Where nothing matches, bash completes the names of files.
_ozoned() {
  local words
  case \${COMP_WORDS[1]} in
${commands.map((name) => `    ${name}) words='${optionsIn(help(name))}' ;;`).join('\n')}
    *) words='${optionsIn(top)}' ;;
  esac
  if [[ $2 != -* ]]; then
    words=
    ((COMP_CWORD == 1)) && words='${commands.join(' ')}' && compopt -o plusdirs 2> /dev/null
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2")
}
complete -o default -F _ozoned ozoned
`;
}
