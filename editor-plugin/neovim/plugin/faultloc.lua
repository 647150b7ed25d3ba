vim.api.nvim_create_user_command("Faultloc", function(call)
  require("faultloc").command(call.args)
end, {
  nargs = "?",
  desc = "Find the line that makes the tests fail",
  complete = function(typed)
    return require("faultloc").complete(typed)
  end,
})
