export interface Word {
  /** The word as it is compared: in lower case, with only its letters and digits. */
  readonly term: string;
  /** Where it starts in the text. */
  readonly index: number;
}

/** The words between spaces and dashes. Pages and queries are split alike. */
export function wordsOf(text: string): Word[] {
  return Array.from(text.matchAll(/[\p{L}\p{N}][^\s\p{Pd}]*/gu), ({ 0: word, index }) => ({
    term: word
      .toLowerCase()
      .normalize()
      .replace(/[^\p{L}\p{M}\p{N}]/gu, ''),
    index,
  }));
}

export const termsOf = (text: string): string[] => wordsOf(text).map(({ term }) => term);
