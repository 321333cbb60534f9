const GROUP = 250;

/** Visits many maps a group at a time, so that no call queues behind thousands of commands. */
export async function inGroups(
  maps: readonly string[],
  visit: (map: string) => Promise<void>,
): Promise<void> {
  for (let start = 0; start < maps.length; start += GROUP) {
    await Promise.all(maps.slice(start, start + GROUP).map(visit));
  }
}
