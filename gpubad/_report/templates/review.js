/* The save button: the result, with what the tick boxes changed. Loading it renews the status. */
const result = JSON.parse(this.dataset.result);
const changes = result.parameters.manual_changes ?? {marked: [], cleared: []};
const without = (rows, row) => rows.filter(other => other !== row);
const insert = (rows, row) => { rows.push(row); rows.sort((a, b) => a - b); };
for (const box of document.querySelectorAll('input[type=checkbox]')) {
  const row = Number(box.value);
  if (box.checked === result.bads.includes(row)) continue;
  for (const list of ['bads', 'must_drop', 'over_cap']) result[list] = without(result[list], row);
  for (const table of [result.by_criterion, changes]) {
    for (const name in table) table[name] = without(table[name], row);
  }
  for (const table of [result.reasons, result.spans, result.episodes]) delete table[row];
  if (box.checked) {
    for (const rows of [result.bads, result.by_criterion.manual, changes.marked]) insert(rows, row);
    result.reasons[row] = ['marked as bad manually, in the report'];
    result.badness[row] = 1;
  } else {
    insert(changes.cleared, row);
    result.notes.push(result.ch_names[row] + ' was marked as good manually, in the report.');
    result.badness[row] = 0;
  }
}
for (const name in result.groups) {
  result.groups[name] = result.groups[name].filter(rows => rows.some(row => result.bads.includes(row)));
}
result.bad_names = result.bads.map(row => result.ch_names[row]);
result.parameters.manual_changes = changes;
const link = document.createElement('a');
link.href = window.URL.createObjectURL(new Blob([JSON.stringify(result)], {type: 'application/json'}));
link.download = this.dataset.name.replace(/[.][^.]*$/, '') + '-reviewed.json';
link.click();
