import { type Checkpoint, draftCheckpoint, publishDraft } from './checkpoint-record.js';
import { CheckpointStep } from './checkpoint-step.js';
import type { Database } from './database.js';
import type { DiskRoom } from './disk-room.js';
import type { Medium } from './medium.js';
import type { PageFiles } from './page-files.js';
import { PageWriter } from './page-writer.js';
import type { WalPosition } from './wal-record.js';

export interface ChainParts {
  readonly medium: Medium;
  readonly database: Database;
  readonly pageFiles: PageFiles;
  readonly room: DiskRoom;
}

/**
 * Changes the trees one step at a time, and ends each step with a checkpoint record. No page is
 * overwritten, and no file is deleted before a durable record is without it. So a crash at any moment
 * leaves a whole checkpoint, and work of any size needs only the free room of one step.
 */
export class CheckpointChain {
  /** The last one that is durable. */
  saved: Checkpoint;
  readonly #parts: ChainParts;
  /** That of the trees in use. */
  #current: Checkpoint;
  #isSaved: boolean;
  /** Set while both copies of its record wait under their other names. */
  #draft: Checkpoint | undefined;
  #step: CheckpointStep | undefined;
  #savedLogFile = 0;

  /** Unless both copies of the record are `last`, they are written again before anything is deleted. */
  constructor(parts: ChainParts, last: Checkpoint, areCopiesEqual: boolean) {
    this.#parts = parts;
    this.saved = this.#current = last;
    this.#isSaved = areCopiesEqual;
  }

  /** The step under way, or else a new one. */
  get step(): CheckpointStep {
    const { database, pageFiles, room } = this.#parts;
    this.#step ??= new CheckpointStep(
      database,
      new PageWriter(database.pages, pageFiles, this.#current.number + 1, room),
    );
    return this.#step;
  }

  /** Puts the step's trees in use. `save` must follow. */
  async install(replayFrom: WalPosition = this.#current.replayFrom): Promise<void> {
    const { medium, database, pageFiles } = this.#parts;
    const { step } = this;
    const files = await step.finish();
    const number = this.#current.number + 1;
    const next = {
      ...this.#current,
      ...{ number, replayFrom, catalog: step.catalog },
      receipts: step.treesOf(database.receipts.table).root,
      files: files.filter(({ liveBytes }) => liveBytes > 0),
    };
    // If the step has left no room for its record, it can still be given up.
    this.#draft = undefined;
    await draftCheckpoint(medium.files, next);
    step.install();
    pageFiles.install(files, number);
    database.readers.advance(number);
    this.#current = this.#draft = next;
    this.#step = undefined;
    this.#isSaved = false;
  }

  /** Makes the trees in use durable, and deletes the files that nothing needs any more. */
  async save(): Promise<void> {
    const { medium, database, pageFiles, room } = this.#parts;
    if (!this.#isSaved) {
      if (this.#draft === undefined) await draftCheckpoint(medium.files, this.#current);
      this.#draft = undefined;
      await publishDraft(medium.files);
      this.#isSaved = true;
    }
    this.saved = this.#current;
    await pageFiles.collect(database.readers, this.saved.number);
    const { file } = this.saved.replayFrom;
    if (medium.logFiles && file > this.#savedLogFile) {
      await medium.logFiles.remove((await medium.logFiles.list()).filter((each) => each < file));
      this.#savedLogFile = file;
    }
    await room.measure();
  }

  /** After a failure: gives up the step under way, and the room that it took. */
  async abandon(): Promise<void> {
    this.#step?.writer.abandon();
    this.#step = undefined;
    await this.#parts.pageFiles.collect(this.#parts.database.readers, this.saved.number);
  }
}
