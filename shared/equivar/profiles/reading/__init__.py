"""From meter and solar files to profiles. `merge.read_files` takes each file through these stages:

1. `layout`: finds the header and what each column holds (`header`, `day_rows`).
2. `rows`: one pass that puts each meter's cells aside (`meters`, `targets`, `stamps`, `numbers`).
3. `series`: each column on even steps (`timeline`, `axis`, `stepping`, `energy`), with its
   registers joined and its short gaps filled (`gaps`).
4. `merge`: all files on the same steps (`grid`), compared with the feeder (`plausible`), and with a
   series at its head spread over the loads (`feeder_head`).

`hints` reads what a header says, `doubts` looks for signs of a misread, and `findings` words them.
"""
