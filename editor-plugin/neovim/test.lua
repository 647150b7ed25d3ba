-- Drives the plugin in headless Neovim. tests/faultloc/editors/test_neovim.py lays out the projects and runs it.
vim.g.loaded_python3_provider = 0 -- or opening a Python file tries every interpreter on the PATH
local notes = {}
vim.notify = function(message)
  table.insert(notes, message)
end

local function expect(what, wanted, get)
  if not vim.wait(120000, function() return vim.deep_equal(get(), wanted) end, 20) then
    error(("%s: wanted %s, got %s; notes: %s"):format(what, vim.inspect(wanted), vim.inspect(get()), vim.inspect(notes)))
  end
end

local function marked()
  local lines = vim.tbl_map(function(each) return each.lnum + 1 end, vim.diagnostic.get(0))
  table.sort(lines)
  return lines
end

local function cursor()
  return vim.api.nvim_win_get_cursor(0)
end

local function main()
  local faultloc, python = require("faultloc"), vim.env.PYTHON
  faultloc.setup({ cmd = "no-such-faultloc" })
  vim.cmd("edit " .. vim.fn.fnameescape(vim.env.CART))
  expect("a missing command", true, function() return #notes == 1 and notes[1]:find("was not found") ~= nil end)

  faultloc.setup({ cmd = { python, "-P", "-m", "faultloc", "lsp" }, args = { "--python", python, "--model", "ochiai" } })
  expect("the stored ranking", { 4, 5, 7, 11 }, marked)
  expect("the end of a line with an emoji", #vim.fn.getline(4), function()
    return vim.diagnostic.get(0, { lnum = 3 })[1].end_col
  end)
  expect("the status", "faultloc: 2 failed, 40 passed, 1 skipped", faultloc.status)

  vim.api.nvim_buf_set_lines(0, 0, 0, false, { "import os" })
  expect("an edit", { 5, 6, 8, 12 }, marked)
  vim.cmd("Faultloc next")
  expect("next", { 8, 4 }, cursor)
  vim.cmd("Faultloc fine")
  expect("fine", { 5, 6, 12 }, marked)
  vim.cmd("Faultloc undo")
  expect("undo", { 5, 6, 8, 12 }, marked)
  vim.cmd("Faultloc fine-function")
  expect("fine-function", { 2, 12 }, marked)

  expect("list", { 12, 2 }, function()
    vim.cmd("Faultloc list")
    vim.cmd("cclose")
    return vim.tbl_map(function(item) return item.lnum end, vim.fn.getqflist())
  end)
  vim.cmd("Faultloc clear")
  expect("clear", {}, marked)

  vim.cmd("hide edit " .. vim.fn.fnameescape(vim.env.CHANGED .. "/tax.cpp"))
  vim.cmd("cd " .. vim.fn.fnameescape(vim.env.CHANGED))
  expect("a C++ file starts the server", "faultloc: 2 failed, 40 passed, 1 skipped", faultloc.status)
  vim.cmd("Faultloc list")
  expect("the edits lead the list", { 8, 2 }, function() return { vim.fn.getqflist()[1].lnum, vim.fn.getqflist()[2].lnum } end)
  expect("one row for each entry", {}, function()
    return vim.tbl_filter(function(row) return vim.fn.strdisplaywidth(row) > vim.o.columns end, vim.fn.getline(1, "$"))
  end)
  vim.cmd("cclose | hide edit rates.json")
  expect("an edit in data", { 2 }, marked)
  vim.api.nvim_buf_set_lines(0, 0, 0, false, { "" })
  expect("the server follows that buffer", { 3 }, function()
    vim.cmd("Faultloc list")
    vim.cmd("cclose")
    return { vim.fn.getqflist()[2].lnum }
  end)

  vim.cmd("hide edit " .. vim.fn.fnameescape(vim.env.SIGN))
  vim.cmd("Faultloc")
  expect("a real run", "faultloc: 1 failed, 1 passed", function() return notes[#notes] end)
  vim.cmd("Faultloc next")
  expect("its best suspect", { 3, 8 }, cursor)
end

local ok, problem = pcall(main)
io.stdout:write(ok and "all passed" or tostring(problem), "\n")
vim.cmd("qall!")
