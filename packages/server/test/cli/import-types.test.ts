import { expect, test } from 'vitest';
import { BY_ROW, read } from './import-support.js';

const INFER = { inferTypes: true };

function column(cells: string[]) {
  return `id,c\n${cells.map((cell, at) => `r${at},"${cell}"\n`).join('')}`;
}

async function inferred(cells: string[]) {
  return (await read(column(cells), INFER)).fields.map((record) => (record as { c: unknown }).c);
}

test.each<[string, unknown]>([
  ['0', 0],
  ['-1.50', -1.5],
  ['.097', 0.097],
  [' 7 ', 7],
  ['6.02E+23', 6.02e23],
  ['9007199254740991', 2 ** 53 - 1],
  ['0.30000000000000004', 0.1 + 0.2],
  ['1469.2500000000000000', 1469.25],
  ['FALSE', false],
  ['2024-02-29', new Date('2024-02-29')],
  ['2024-01-31T09:30:00.120000+01:00', new Date('2024-01-31T08:30:00.120Z')],
  ['0001-01-01 00:00Z', new Date('0001-01-01T00:00Z')],
])('infers the value of %j, and null for a blank', async (text, value) => {
  expect(await inferred([text, ' '])).toEqual([value, null]);
});

test.each([
  ...['00501', '-01', '+1555', '+1 555', '1,000', '0x1f', 'NaN', 'Infinity', 'true'].map((text) => [
    '1',
    text,
  ]),
  ...['1e999', '1e-999', '9007199254740992', '0.12345678901234567891'].map((text) => ['1', text]),
  ['yes', 'no'],
  ['2024-01-31', '2023-02-30'],
  ['2024-01-31', '2024-01-31T09:30'],
  ['2024-01-31', '2024-01-31T09:30:00.1234Z'],
  ['', ' '],
])('a column of %j and %j stays text', async (...cells) => {
  expect(await inferred([...cells, ''])).toEqual([...cells, '']);
});

test('a cell in a later chunk keeps its column text, and is named', async () => {
  const content = `id,c,pad\na,1,${'x'.repeat(70_000)}\nb,2,\nc,NA,\n`;
  const { fields, notes } = await read(content, INFER);
  expect(fields[1]).toEqual({ id: 'b', c: '2', pad: '' });
  expect(notes).toEqual(['"c" stays text, for "NA" on line 4.']);
});

test('says so when dates are not ISO', async () => {
  const { notes } = await read(column(['2024-01-31', '01/02/2024']), INFER);
  expect(notes).toEqual(['"c" stays text, for "01/02/2024" on line 3.']);
});

test('--type wins in any letter case, and a key stays as it is written', async () => {
  const type = ['A=Text', 'b=BIGINT', 'Day=date'];
  const options = { ...INFER, type, key: ['id', 'day'] };
  expect(await read('id,day,a,b\n1.50,2024-01-31,1,2', options)).toMatchObject({
    keys: ['1.50/2024-01-31'],
    fields: [{ id: 1.5, day: new Date('2024-01-31'), a: '1', b: 2n }],
    notes: ['Read as numbers: "id".'],
  });
});

test('of columns that differ only in case, --type takes the exact one', async () => {
  const { fields, notes } = await read('id,n,N\na,1,2', { type: ['N=bigint', 'N=number'] });
  expect(fields).toEqual([{ id: 'a', n: '1', N: 2 }]);
  expect(notes).toEqual(['--type names "N" again. Only the later, number, counts.']);
});

test('does not guess a decimal mark', async () => {
  const content = 'a;b\n1,5;1.234';
  expect(await read(content, { ...BY_ROW, ...INFER })).toMatchObject({
    fields: [{ a: '1,5', b: '1.234' }],
    notes: [expect.stringMatching(/"a".*--decimal/), expect.stringMatching(/"b".*--decimal/)],
  });
  const { fields } = await read(content, { ...BY_ROW, ...INFER, decimal: ',' });
  expect(fields).toEqual([{ a: 1.5, b: '1.234' }]);
});

test('infers unless it is told not to, also beside --type', async () => {
  const content = 'id,zip,people,area\na,00501,12,\nb,10001,3,0.5';
  const { fields } = await read(content, { inferTypes: undefined, type: ['people=text'] });
  expect(fields[1]).toEqual({ id: 'b', zip: '10001', people: '3', area: 0.5 });
});
