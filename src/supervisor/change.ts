/** Something that a reload has opened and that is not in use yet. */
export type Change = (use: boolean) => void;
