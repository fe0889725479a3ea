/** A resource that a reload has opened but does not use yet. Exactly one of the two methods is called. */
export interface StagedChange {
  /** Starts using the new resource, and closes the one that it replaces. */
  commit(): void;
  /** Closes the new resource, and keeps the old one. */
  rollback(): void;
}
